// The page of one device: its window, schedule, threshold and reason.

import { Chart } from "./chart.js";
import { byId, html, update } from "./dom.js";
import { HOUR_MS, duration, energy, level, moment, number, power } from "./format.js";
import { energyBar, pill, storedText, tile, timed } from "./parts.js";

const chart = new Chart(byId("device-chart"), "Window and schedule");

/** `device` is null when no such device is registered. */
export function showDevice(id, { status, plan, device }) {
  update(byId("device-id"), id);
  byId("device-body").hidden = !device;
  if (!device) {
    update(byId("device-reason"), "No such device is registered. Its session may have ended.");
    return;
  }
  const now = Date.parse(status.now);
  update(byId("device-reason"), pill(device.state), " ", device.reason);
  update(byId("device-tiles"), tiles(device, now));
  update(byId("schedule-rows"), scheduleRows(device.schedule));
  update(byId("device-facts"), facts(device));
  chart.show({ rows: timeline(device, plan, now), now, panels: panels(device) });
}

function tiles(device, now) {
  const { objective, shortfall_kwh, measured_kw } = device;
  const { battery } = device;
  const left = Date.parse(device.departure) - now;
  const delivered = `${number(device.delivered_kwh, 1)} of ${energy(device.energy_kwh)}`;
  const outlook =
    shortfall_kwh > 0
      ? html("b", { class: "bad" }, `${energy(shortfall_kwh)} short`)
      : "no shortfall";
  const measured = measured_kw == null ? "no meter reading" : `${power(measured_kw)} measured`;
  const setpoint = tile("Setpoint", power(device.power_kw), measured);
  const leaves = battery?.stationary
    ? tile("Room for cars", power(battery.support_kw), "by its confirmed discharge")
    : tile(left < 0 ? "Overdue by" : "Leaves in", duration(left), moment(device.departure));
  if (battery) {
    const note = battery.stationary ? `keeps ${energy(battery.min_kwh)}` : outlook;
    const above = `discharges above ${level(battery.discharge_above, objective)}`;
    return [
      setpoint,
      tile("Stored", storedText(battery), note, { figure: energyBar(battery) }),
      tile("Charges below", level(battery.charge_below, objective), above),
      leaves,
    ];
  }
  return [
    setpoint,
    tile("Energy", delivered, outlook, { figure: energyBar(device) }),
    tile(
      "Threshold",
      level(device.threshold, objective),
      `the level now is ${level(device.level, objective)}`,
    ),
    leaves,
  ];
}

function scheduleRows(schedule) {
  if (!schedule.length) {
    return html("tr", {}, html("td", { colspan: 3, class: "quiet" }, "Nothing is scheduled."));
  }
  return schedule.map(({ start, end, power_kw }) =>
    html(
      "tr",
      {},
      [start, end].map((time) => html("td", {}, moment(time))),
      html("td", { class: "number" }, power(power_kw)),
    ),
  );
}

function facts(device) {
  const window = ({ start, end }) => html("div", {}, `${moment(start)} to ${moment(end)}`);
  const rows = {
    Available: device.battery?.stationary ? "always" : device.windows.map(window),
    "Rated power": power(device.rated_kw),
    "Rated discharge": device.battery && power(device.battery.discharge_kw),
    "Minimum power": device.min_power_kw && power(device.min_power_kw),
    "Setpoint valid":
      device.valid_until &&
      `until ${moment(device.valid_until)}, then ${power(device.fallback_kw)}`,
    "Energy counted": device.metered ? "by its meter" : "from its setpoints",
    Site: device.site,
    Gateway: device.gateway,
    Priority: device.priority && String(device.priority),
    "Session id": device.session_id,
  };
  return Object.entries(rows)
    .filter(([, value]) => value)
    .map(([label, value]) => [html("dt", {}, label), html("dd", {}, value)]);
}

/** From now until just after the departure, cut wherever the window, schedule or level steps. */
function timeline(device, plan, now) {
  const [windows, schedule, slots] = [device.windows, device.schedule, plan.slots].map((list) =>
    list.map(timed),
  );
  const always = device.battery?.stationary;
  const spans = [...(always ? slots : windows), ...schedule];
  const last = Math.max(now + HOUR_MS, ...spans.map((span) => span.end));
  const end = last + (last - now) / 20;
  const steps = [...windows, ...schedule, ...slots].flatMap((span) => [span.start, span.end]);
  const edges = [...new Set([now, end, ...steps.filter((time) => time > now && time < end)])];
  edges.sort((one, other) => one - other);
  const at = (spans, time) => spans.find((span) => span.start <= time && time < span.end);
  return edges.slice(0, -1).map((start, index) => ({
    start,
    end: edges[index + 1],
    available: always || Boolean(at(windows, start)),
    power_kw: at(schedule, start)?.power_kw ?? 0,
    level: at(slots, start)?.level,
  }));
}

function panels({ rated_kw, threshold, objective, battery }) {
  const feed_kw = battery?.discharge_kw ?? 0;
  const base = () => 0;
  const window = {
    kind: "window",
    label: "Window",
    base: () => -feed_kw,
    value: (row) => (row.available ? rated_kw + feed_kw : null),
    text: (row) => (row.available ? `up to ${power(rated_kw)}` : "away"),
  };
  const schedule = {
    kind: "fleet",
    label: "Schedule",
    base,
    value: (row) => row.power_kw,
    text: (row) => power(row.power_kw),
  };
  const inLevels = (kind, label, value) => ({
    kind,
    label,
    value,
    text: (row) => level(value(row), objective),
  });
  const levels = [
    inLevels("level", "Level", (row) => row.level),
    inLevels("limit", battery ? "Charges below" : "Threshold", () => threshold),
    inLevels("target", "Discharges above", () => battery?.discharge_above),
  ];
  return [
    { height: 130, unit: "kW", layers: [window, schedule] },
    { height: 110, unit: objective === "price" ? "Price" : "kW", layers: levels },
  ];
}
