// The band of energy that the fleet can take, with the plan inside it. It costs the daemon as much
// as a plan, so it is asked for apart from the rest of the page, and less often.

import { ask } from "./api.js";
import { Chart } from "./chart.js";
import { byId, update } from "./dom.js";
import { clock, energy } from "./format.js";
import { timed } from "./parts.js";

const REFRESH_MS = 30_000;
const NEW_PLAN_MS = 4000;
const TRIFLE_KWH = 1e-3;

const chart = new Chart(byId("band-chart"), "Energy that the fleet can take");
let asked = { at: -Infinity, plan: null, answered: true };

export async function showBand({ devices, plan_id: plan }) {
  if (!devices) byId("band").hidden = true;
  const age = performance.now() - asked.at;
  if (!devices || !asked.answered || age < (plan === asked.plan ? REFRESH_MS : NEW_PLAN_MS)) return;
  asked = { at: performance.now(), plan, answered: false };
  const answer = await ask("constraints").catch(() => null);
  asked.answered = true;
  if (answer) draw(answer);
  else {
    asked.plan = null;
    update(byId("band-note"), "Out of date: the daemon is busy");
  }
}

function draw({ at, band }) {
  const last = band.at(-1);
  const apart = (one, other) => Math.abs(one - other) > TRIFLE_KWH;
  const moves = (row) => apart(row.min_kwh, last.min_kwh) || apart(row.max_kwh, last.max_kwh);
  const rows = band.slice(0, band.findLastIndex(moves) + 3);
  byId("band").hidden = !band.some((row) => apart(row.min_kwh, 0) || apart(row.max_kwh, 0));
  update(byId("band-note"), `${energy(last.planned_kwh)} to come, counted from ${clock(at)}`);
  const layers = [
    {
      kind: "window",
      label: "Possible by then",
      base: (row) => row.min_kwh,
      value: (row) => row.max_kwh - row.min_kwh,
      text: (row) => `${energy(row.min_kwh)} to ${energy(row.max_kwh)}`,
      sums: true,
    },
    {
      kind: "fleet",
      label: "Planned by then",
      value: (row) => row.planned_kwh,
      text: (row) => energy(row.planned_kwh),
      sums: true,
    },
  ];
  const panels = [{ height: 160, unit: "kWh", layers }];
  chart.show({ rows: rows.map(timed), now: Date.parse(at), panels });
}
