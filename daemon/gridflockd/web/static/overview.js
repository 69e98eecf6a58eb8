// The first page: the verdict, the fleet now, the plan, the sites and the devices.

import { Chart } from "./chart.js";
import { byId, html, update } from "./dom.js";
import {
  HOUR_MS,
  UNKNOWN,
  clock,
  count,
  energy,
  moment,
  number,
  power,
  price,
  withLocalTimes,
} from "./format.js";
import { energyBar, pill, storedText, tile, timed } from "./parts.js";
import { showSites } from "./sites.js";

export const PAGE_SIZE = 20;
const PAST_MS = 12 * HOUR_MS;

const chart = new Chart(byId("load-chart"), "Load and plan");

export function showOverview({ status, plan, sites, devices }, query, allSites) {
  const empty = status.devices === 0;
  const standby = status.state === "standby";
  update(byId("verdict"), verdict(status));
  byId("empty").hidden = !empty || standby;
  byId("tiles").hidden = byId("devices").hidden = empty;
  if (empty) update(byId("example"), example(status));
  update(byId("tiles"), tiles(status));
  byId("tiles").classList.toggle("five", Boolean(status.batteries));
  showPlan(plan, status);
  showSites(standby ? [] : sites, query, allSites);
  showDevices(devices, query);
}

function headline({ state, devices, at_risk, shortfall_kwh }) {
  if (state === "standby") return "On standby: another daemon is planning";
  if (at_risk && shortfall_kwh > 0) {
    return `${count(at_risk, "device")} at risk, ${energy(shortfall_kwh)} short`;
  }
  if (at_risk) return `${count(at_risk, "device")} at risk`;
  if (state !== "ok") return "Running, but something needs attention";
  if (devices === 0) return "No devices are registered";
  return devices === 1
    ? "The one device is on track"
    : `All ${number(devices)} devices are on track`;
}

function verdict(status) {
  const { reasons, notes, rejected, last_rejection: last } = status;
  const rejections =
    last && `${count(rejected, "message")} rejected. The last, on ${last.topic}: ${last.reason}`;
  const lines = [
    ...reasons.map((reason) => html("li", { class: "reason" }, withLocalTimes(reason))),
    ...notes.map((note) => html("li", { class: "quiet" }, withLocalTimes(note))),
    rejections && html("li", { class: "quiet" }, rejections),
  ];
  return [html("h1", {}, headline(status)), lines.some((line) => line) && html("ul", {}, lines)];
}

function example({ now, prefix }) {
  const leaves = new Date((Math.floor(Date.parse(now) / HOUR_MS) + 9) * HOUR_MS);
  const departure = leaves.toISOString().replace(".000", "");
  const message = `{"departure": "${departure}", "energy_kwh": 20, "power_kw": 11}`;
  return `mosquitto_pub -q 1 -t ${prefix}/devices/car-1/register \\\n  -m '${message}'`;
}

function tiles(status) {
  const { devices, charging, silent, at_risk, setpoint_kw, measured_kw, up_kw, down_kw } = status;
  const { batteries } = status;
  const measured = measured_kw == null ? "no meter readings" : `${power(measured_kw)} measured`;
  const room = [
    html("span", {}, `↑ ${power(up_kw)}`),
    " ",
    html("span", {}, `↓ ${power(down_kw)}`),
  ];
  return [
    tile(
      "Devices",
      number(devices),
      `${number(charging)} charging${silent ? `, ${number(silent)} silent` : ""}`,
    ),
    tile("Fleet power", power(setpoint_kw), measured),
    batteries &&
      tile("Stored", storedText(batteries), `${power(batteries.discharge_kw)} discharging`, {
        tone: "pair",
        figure: energyBar(batteries),
      }),
    tile("Flexibility", room, "could turn up or down for a slot", {
      tone: "pair",
    }),
    tile("At risk", number(at_risk), `${energy(status.shortfall_kwh)} short`, {
      tone: at_risk ? "bad" : "",
    }),
  ];
}

function showPlan(plan, status) {
  const now = Date.parse(status.now);
  const ahead = plan.slots.map(timed);
  if (ahead.length) ahead[0].measured_kw = status.measured_kw;
  const from = ahead[0]?.start ?? now;
  const past = plan.history
    .map(timed)
    .filter((row) => row.start < from && row.end > now - PAST_MS)
    .map((row) => ({ ...row, end: Math.min(row.end, from) }));
  const rows = [...past, ...ahead];
  byId("load").hidden =
    !status.devices && !rows.some((row) => row.fleet_kw || row.demand_kw || row.price);
  const goal = plan.objective === "price" ? "Lowest cost" : "Flattest load";
  update(
    byId("plan-note"),
    plan.planned_at ? `${goal}, planned at ${clock(plan.planned_at)}` : "No plan yet",
  );
  chart.show({ rows, now, panels: [loadPanel(rows), pricePanel()] });
}

function loadPanel(rows) {
  const demand = (row) => row.demand_kw ?? 0;
  const layer = (kind, label, key, rest) => ({
    kind,
    label,
    value: (row) => row[key],
    text: (row) => power(row[key]),
    ...rest,
  });
  const used = (key) => rows.some((row) => row[key]);
  const layers = [
    used("demand_kw") && layer("demand", "Other demand", "demand_kw", { base: () => 0 }),
    layer("fleet", "Planned", "fleet_kw", { base: demand }),
    used("expected_kw") &&
      layer("expected", "Yet to arrive", "expected_kw", {
        base: (row) => demand(row) + row.fleet_kw,
      }),
    layer("measured", "Measured", "measured_kw", {
      value: (row) => (row.measured_kw == null ? null : demand(row) + row.measured_kw),
    }),
    layer("target", "Target", "target_kw", {
      value: (row) => (row.target_kw == null ? null : demand(row) + row.target_kw),
    }),
    layer("limit", "Limit", "limit_kw", { mayBeFar: true }),
  ];
  return { height: 220, unit: "kW", layers: layers.filter((each) => each) };
}

function pricePanel() {
  const layer = (kind, label, estimated) => {
    const value = (row) => (Boolean(row.price_estimated) === estimated ? row.price : null);
    return { kind, label, base: () => 0, value, text: (row) => price(value(row)) };
  };
  const layers = [layer("price", "Price", false), layer("estimate", "Estimate", true)];
  return { height: 56, unit: "Price", layers };
}

function showDevices({ total, offset, devices }, query) {
  update(byId("device-rows"), devices.map(deviceRow));
  const range = `${number(offset + 1)}–${number(offset + devices.length)} of ${number(total)}`;
  update(byId("page-note"), total ? `${range}, those at risk first` : "No device matches.");
  // Not `disabled`, which would drop the keyboard's focus on the last page.
  byId("previous").setAttribute("aria-disabled", offset === 0);
  byId("next").setAttribute("aria-disabled", offset + PAGE_SIZE >= total);
  byId("site-filter").hidden = !query.site;
  byId("site-filter").setAttribute("aria-label", `Show all sites, not only ${query.site}`);
  update(byId("site-filter"), `${query.site} ×`);
}

function deviceRow(device) {
  const cell = (kind, ...content) => html("td", { class: kind }, content);
  const progress =
    device.stored_kwh == null
      ? `${number(device.delivered_kwh, 1)} of ${energy(device.energy_kwh)}`
      : `holds ${storedText(device)}`;
  const short =
    device.shortfall_kwh > 0 ? energy(device.shortfall_kwh) : device.at_risk && "at risk";
  return html(
    "tr",
    { class: device.at_risk ? "at-risk" : "" },
    cell("name", html("a", { href: `#/devices/${encodeURIComponent(device.id)}` }, device.id)),
    cell("", pill(device.state)),
    cell("wide name", device.site ?? UNKNOWN),
    cell("wide number", power(device.power_kw)),
    cell("wide", html("div", { class: "progress" }, energyBar(device), progress)),
    cell(`number ${short ? "bad" : "quiet"}`, short || UNKNOWN),
    cell("roomy number", moment(device.departure)),
  );
}
