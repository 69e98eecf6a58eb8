// The driver's page. The link's secret is after the #, so no server or proxy logs it.

import { Refusal, ask } from "./api.js";
import { byId, html, update } from "./dom.js";
import { clock, energy, inputTime, moment, number, power } from "./format.js";
import { energyBar } from "./parts.js";

const REFRESH_MS = 5000;
const PLANNING_MS = 1000;
const KM_PER_KWH = 5;
const SOURCES = {
  car: "Your car has set this. Change it there.",
  driver: "As you asked.",
  device: "As the charger has it.",
  "state of charge": "From your battery's level.",
};
const GUESS = "This is a guess. Correct it if it is wrong.";

const [departure, needed] = [byId("departure"), byId("energy")];
const edited = new Set();
let session = null;
let latest = 0;
let timer = null;

const request = (method, body) =>
  ask("driver", method, body, { Authorization: `Bearer ${location.hash.slice(1)}` });

async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  const view = await request("GET").catch((error) => error);
  if (turn !== latest) return;
  if (view.status === 403) {
    byId("controls").hidden = true;
    return say("This link no longer works", "Scan the code on the charger again.");
  }
  update(byId("trouble"), "No connection just now. Charging goes on. Trying again.");
  byId("trouble").hidden = !(view instanceof Error);
  if (!(view instanceof Error)) show(view);
  const soon = session?.state === "unplanned";
  if (!document.hidden) timer = setTimeout(refresh, soon ? PLANNING_MS : REFRESH_MS);
}

function say(headline, detail, ...progress) {
  update(byId("headline"), headline);
  update(byId("detail"), detail);
  update(byId("progress"), progress);
}

function show(view) {
  if (view.session?.session_id !== session?.session_id) {
    edited.clear();
    update(byId("outcome"));
  }
  session = view.session;
  update(byId("connector"), view.id);
  byId("controls").hidden = !session?.allowed;
  if (!session) return say("No car is charging", "Plug in and start. This page follows by itself.");
  if (!session.allowed) return say("Your card was not accepted", "Ask whoever runs this charger.");
  const when = (time) => (sameDay(time, view.now) ? clock(time) : moment(time));
  const battery = session.soc_percent == null ? "" : `, battery ${number(session.soc_percent)}%`;
  const figures = `${number(session.delivered_kwh, 1)} of ${energy(session.energy_kwh)}${battery}`;
  say(headline(when), doing(when), energyBar(session), html("p", { class: "quiet" }, figures));
  showForm();
}

const sameDay = (one, other) => new Date(one).toDateString() === new Date(other).toDateString();

function headline(when) {
  if (session.state === "unplanned") return "Planning…";
  if (session.shortfall_kwh > 0) return `${energy(session.shortfall_kwh)} short when you leave`;
  return session.ready_at ? `Ready by ${when(session.ready_at)}` : "Ready";
}

function doing(when) {
  if (session.state === "unplanned") return "";
  if (session.state === "silent") return "The charger has not been heard from for a while.";
  if (session.power_kw > 0) return `Charging at up to ${power(session.power_kw)}.`;
  if (session.starts_at) return `Waiting. Charging starts at ${when(session.starts_at)}.`;
  return session.shortfall_kwh > 0 ? "No power can be had for it." : "It has what you asked for.";
}

function showForm() {
  if (!edited.has(departure)) departure.value = inputTime(session.departure);
  if (!edited.has(needed)) needed.value = Math.round(session.energy_kwh * 10) / 10;
  departure.disabled = session.departure_from === "car";
  needed.disabled = session.energy_from === "car";
  byId("save").hidden = departure.disabled && needed.disabled;
  const range = `About ${number((needed.valueAsNumber || 0) * KM_PER_KWH)} km in all.`;
  update(byId("departure-note"), SOURCES[session.departure_from] ?? GUESS);
  update(byId("energy-note"), `${range} ${SOURCES[session.energy_from] ?? GUESS}`);
  update(byId("hurry"), session.charge_now ? "Back to smart charging" : "Charge now");
  update(
    byId("hurry-note"),
    session.charge_now
      ? "Charging as fast as the site allows."
      : "As fast as the site allows, whatever the price.",
  );
}

async function send(wish) {
  const outcome = byId("outcome");
  try {
    await request("PATCH", { ...wish, session_id: session.session_id });
    edited.clear();
    outcome.className = "quiet";
    update(outcome, "Saved.");
  } catch (error) {
    outcome.className = "bad";
    update(outcome, `Not saved: ${error instanceof Refusal ? plainly(error) : "no connection"}.`);
  }
  refresh();
}

function plainly({ message }) {
  if (message.endsWith("is in the past")) return "that time has passed";
  return message.startsWith("energy_kwh: is above") ? "no car takes that much" : message;
}

byId("needs").addEventListener("input", (event) => {
  edited.add(event.target);
  showForm();
});
byId("needs").addEventListener("submit", (event) => {
  event.preventDefault();
  // A guess that the driver has not touched stays a guess, which grows if the car wants more.
  const meant = (input) => !input.disabled && (edited.has(input) || !edited.size);
  send({
    departure: meant(departure) ? new Date(departure.value).toISOString() : null,
    energy_kwh: meant(needed) ? needed.valueAsNumber : null,
  });
});
byId("hurry").addEventListener("click", () => send({ charge_now: !session.charge_now }));
document.addEventListener("visibilitychange", () => document.hidden || refresh());
window.addEventListener("hashchange", refresh);
refresh();
