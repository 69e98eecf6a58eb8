// The OCPP stations, those in trouble first.

import { showLink } from "./actions.js";
import { ask } from "./api.js";
import { byId, html, update } from "./dom.js";
import { UNKNOWN, number, power } from "./format.js";
import { pill } from "./parts.js";

const SHOWN = 20;
const WORDS = { ok: "ok", troubled: "in trouble", offline: "offline", unseen: "never seen" };
const HINT = "Search stations";

const counts = html("span", { class: "quiet" });
const search = html("input", { type: "search", maxlength: 128, placeholder: HINT, "aria-label": HINT });
const rows = html("tbody", { id: "station-rows" });
const more = html("p", { class: "quiet" });
const headings = [["Station"], ["State"], ["Make", "wide"], ["Connectors"]].map(
  ([text, kind = ""]) => html("th", { class: kind }, text),
);
byId("stations").append(
  html("div", { class: "heading" }, html("h2", {}, "Stations ", counts), search),
  html("table", {}, html("thead", {}, html("tr", {}, headings)), rows),
  more,
);

let latest = 0;

export async function showStations() {
  const turn = ++latest;
  const wanted = new URLSearchParams({ search: search.value.trim(), limit: SHOWN });
  const page = await ask(`stations?${wanted}`).catch(() => null);
  if (turn !== latest) return;
  if (!page) return update(more, "The list could not be refreshed.");
  const present = Object.keys(WORDS).filter((state) => page.counts[state]);
  byId("stations").hidden = !present.length;
  update(counts, present.map((state) => `${number(page.counts[state])} ${WORDS[state]}`).join(", "));
  update(rows, page.stations.map(row));
  update(more, page.total > SHOWN && `${number(page.total - SHOWN)} more; search to find one.`);
}

function row({ id, site, state, vendor, model, version, problems, connectors }) {
  const make = [vendor, model, version && `OCPP ${version}`].filter(Boolean).join(", ");
  const known = connectors.length ? connectors : [{ id: `${id}:1` }];
  return html(
    "tr",
    {},
    html("td", { class: "name" }, html("b", {}, id), site && html("p", { class: "quiet" }, site)),
    html("td", {}, pill(state), problems.map((text) => html("p", { class: "bad" }, text))),
    html("td", { class: "wide name" }, make || UNKNOWN),
    html("td", {}, known.map(connector)),
  );
}

function connector({ id, status, transaction }) {
  const text = `${id.split(":").pop()}: ${status ?? (transaction ? "in use" : UNKNOWN)}`;
  const href = `#/devices/${encodeURIComponent(id)}`;
  const drawn = transaction?.power_kw == null ? "" : `, ${power(transaction.power_kw)}`;
  return html(
    "div",
    { class: "heading" },
    transaction ? html("a", { href }, text + drawn) : html("span", {}, text),
    html("button", { "data-device": id, "aria-label": `QR code of ${id}` }, "QR code"),
  );
}

search.addEventListener("input", showStations);
rows.addEventListener("click", ({ target }) => {
  if (target.dataset.device) showLink(target.dataset.device);
});
