// Small pieces that both pages use.

import { html, svg } from "./dom.js";
import { energy, number } from "./format.js";

const TONES = {
  ok: "good",
  charging: "good",
  discharging: "good",
  degraded: "warn",
  silent: "warn",
  offline: "warn",
  troubled: "bad",
  overdue: "bad",
  unreachable: "bad",
};

export const pillClass = (state) => `pill ${TONES[state] ?? ""}`;
export const pill = (state) => html("span", { class: pillClass(state) }, state);

export const tile = (label, value, note, { tone = "", figure = null } = {}) =>
  html(
    "div",
    { class: "card tile" },
    html("h2", {}, label),
    html("p", { class: `value ${tone}` }, value),
    figure,
    html("p", { class: "quiet" }, note),
  );

/** Parts, each [amount, class], laid end to end on a track that is `whole` long. */
export function bar(whole, ...parts) {
  let used = 0;
  const pieces = parts.map(([amount, kind]) => {
    const share = whole > 0 ? Math.min(100 - used, (100 * Math.max(0, amount)) / whole) : 0;
    used += share;
    return svg("rect", { class: kind, x: `${used - share}%`, width: `${share}%`, height: "100%" });
  });
  return svg("svg", { class: "bar", "aria-hidden": "true" }, pieces);
}

export const storedText = ({ stored_kwh, capacity_kwh }) =>
  `${number(stored_kwh, 1)} of ${energy(capacity_kwh)}`;

/** Delivered, still to come, and short. For a battery, what it holds. */
export function energyBar({ energy_kwh, delivered_kwh, shortfall_kwh, stored_kwh, capacity_kwh }) {
  if (stored_kwh != null) return bar(capacity_kwh, [stored_kwh, "fleet"]);
  const coming = energy_kwh - delivered_kwh - shortfall_kwh;
  return bar(energy_kwh, [delivered_kwh, "fleet"], [coming, "rest"], [shortfall_kwh, "short"]);
}

export const timed = (row) => ({ ...row, start: Date.parse(row.start), end: Date.parse(row.end) });

/** The address of the overview, from its site, search and page. */
export function overviewLink(query) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return given.toString() ? `#/?${given}` : "#/";
}
