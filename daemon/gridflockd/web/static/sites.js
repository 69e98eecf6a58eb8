// The sites of the first page: their load, each line's headroom, and their month.

import { byId, html, update } from "./dom.js";
import { count, energy, number, power, price } from "./format.js";
import { bar, overviewLink } from "./parts.js";

const FEW_SITES = 5;
const MANY_SITES = 200;

export function showSites(sites, query, all) {
  const tightest = sites.toSorted((one, other) => spare(one) - spare(other));
  const shown = tightest.slice(0, all ? MANY_SITES : FEW_SITES);
  byId("sites").hidden = !sites.length;
  update(
    byId("site-list"),
    shown.map((site) => siteRow(site, query)),
  );
  byId("all-sites").hidden = sites.length <= FEW_SITES;
  const more =
    sites.length > MANY_SITES ? `Show the tightest ${MANY_SITES}` : `Show all ${sites.length}`;
  update(byId("all-sites"), all ? "Show fewer" : more);
}

/** The share that is free of the site's tightest limit. */
function spare({ limit_kw, headroom_kw, lines }) {
  const shares = lines.map((line) => line.headroom_a / Math.max(line.limit_a, 1e-9));
  return Math.min(limit_kw == null ? 1e9 : headroom_kw / Math.max(limit_kw, 1e-9), ...shares);
}

const current = (amperes) => `${number(amperes, 1)} A`;

function headroom(left, inWords) {
  if (left < -0.05) return html("b", { class: "bad" }, `${inWords(-left)} over`);
  return html("b", {}, left < 0.05 ? "full" : `${inWords(left)} free`);
}

const loadBar = (limit, demand, fleet) =>
  bar(limit, [demand, "demand"], [fleet + Math.min(0, demand), "fleet"]);

const quiet = (...notes) => html("p", { class: "quiet" }, notes.filter((n) => n).join(" · "));

function siteRow(site, query) {
  const { name, parent, limit_kw, demand_kw, fleet_kw, meter_kw, lines } = site;
  const load = power(demand_kw + fleet_kw) + (limit_kw == null ? "" : ` of ${power(limit_kw)}`);
  const link = html("a", { href: overviewLink({ ...query, site: name, page: 0 }) }, name);
  const fuse = lines.length ? `3 × ${current(lines[0].limit_a)}` : "no limit";
  const room =
    limit_kw == null ? html("span", { class: "quiet" }, fuse) : headroom(site.headroom_kw, power);
  return html(
    "li",
    {},
    html("div", { class: "heading" }, link, room),
    (limit_kw != null || !lines.length) && loadBar(limit_kw, demand_kw, fleet_kw),
    lines.length > 0 && html("div", { class: "lines" }, lines.flatMap(lineCells)),
    quiet(
      load,
      meter_kw != null && `meter ${power(meter_kw)}`,
      count(site.devices, "device"),
      parent && `in ${parent}`,
    ),
    month(site),
  );
}

function lineCells({ line, limit_a, demand_a, fleet_a, headroom_a }) {
  return [html("span", {}, line), loadBar(limit_a, demand_a, fleet_a), headroom(headroom_a, current)];
}

function month({ price: now, month_kwh, month_cost, peak_kw, peak_cost }) {
  if (now == null && peak_cost == null) return null;
  const money = (cost) => (cost == null ? "" : ` for ${number(cost, 2)}`);
  return quiet(
    now != null && price(now),
    `this month ${energy(month_kwh)}${money(month_cost)}`,
    `peak ${power(peak_kw)}${money(peak_cost)}`,
  );
}
