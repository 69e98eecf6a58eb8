// What an operator can change of a device, and its driver's link as a label to print.

import { ask } from "./api.js";
import { byId, html, svg, update } from "./dom.js";
import { inputTime } from "./format.js";

const QUIET_ZONE = 4;

const devicePath = (id) => `devices/${encodeURIComponent(id)}`;
const button = (text, kind = "") => html("button", { type: "button", class: kind }, text);

const departure = html("input", { type: "datetime-local", required: "" });
const energy = html("input", { type: "number", min: 0, step: "any", required: "" });
const hurry = button("Charge now");
const linkButton = button("Driver's link");
const outcome = html("p", { role: "status" });
const form = html(
  "form",
  { class: "fields" },
  html("label", {}, "Leaves", departure),
  html("label", {}, "Needs in all, kWh", energy),
  html("button", { class: "primary" }, "Save"),
  hurry,
  linkButton,
);
byId("actions").append(html("h2", {}, "Change"), form, outcome);

let shown = null;
const edited = new Set();

export function showActions(id, device) {
  if (device?.session_id !== shown?.session_id || id !== shown?.id) {
    edited.clear();
    update(outcome);
  }
  shown = device;
  byId("actions").hidden = Boolean(device?.battery?.stationary);
  if (!device) return;
  if (!edited.has(departure)) departure.value = inputTime(device.departure);
  if (!edited.has(energy)) energy.value = device.energy_kwh;
  update(hurry, device.wishes.includes("charge_now") ? "Back to the plan" : "Charge now");
}

async function change(wish) {
  const { id, session_id } = shown;
  try {
    const device = await ask(devicePath(id), "PATCH", { ...wish, session_id });
    edited.clear();
    showActions(id, device);
    say("Saved.", "quiet");
  } catch (error) {
    say(`Not saved: ${error.message}.`, "bad");
  }
}

function say(text, tone) {
  outcome.className = tone;
  update(outcome, text);
}

form.addEventListener("input", (event) => edited.add(event.target));
form.addEventListener("submit", (event) => {
  event.preventDefault();
  if (!edited.size) return say("Nothing has been changed.", "quiet");
  change({
    departure: edited.has(departure) ? new Date(departure.value).toISOString() : null,
    energy_kwh: edited.has(energy) ? energy.valueAsNumber : null,
  });
});
hurry.addEventListener("click", () => change({ charge_now: !shown.wishes.includes("charge_now") }));
linkButton.addEventListener("click", () => showLink(shown.id));

const dialog = html("dialog", { id: "label", "aria-label": "The driver's link" });
document.body.append(dialog);
dialog.addEventListener("keydown", (event) => event.stopPropagation());

export async function showLink(id) {
  const close = button("Close");
  close.addEventListener("click", () => dialog.close());
  const show = (parts, ...buttons) => {
    dialog.replaceChildren(...parts, html("div", { class: "controls" }, buttons, close));
    if (!dialog.open) dialog.showModal();
  };
  const complain = (error) => show([html("p", { class: "bad" }, `Not done: ${error.message}.`)]);
  const path = `${devicePath(id)}/link`;
  const link = await ask(path, "POST").catch(complain);
  if (!link) return;
  const [printing, revoking] = [button("Print", "primary"), button("Revoke")];
  printing.addEventListener("click", () => print());
  revoking.addEventListener("click", () => {
    if (!confirm("The printed code will stop working. Revoke it?")) return;
    const done = () => show([html("p", {}, "Revoked. The next link will be a new one.")]);
    ask(path, "DELETE").then(done, complain);
  });
  const words = html("p", {}, "Scan to say when you leave and what you need");
  const address = html("a", { href: link.url, class: "quiet" }, link.url);
  show([html("h2", {}, id), qrCode(link.qr), words, address], printing, revoking);
}

function qrCode(rows) {
  const squares = rows.flatMap((row, y) =>
    [...row].map((dark, x) => (dark === "1" ? `M${x} ${y}h1v1h-1z` : "")),
  );
  const size = rows.length + 2 * QUIET_ZONE;
  const viewBox = `${-QUIET_ZONE} ${-QUIET_ZONE} ${size} ${size}`;
  const attributes = { viewBox, role: "img", "aria-label": "QR code" };
  return svg("svg", attributes, svg("path", { d: squares.join("") }));
}
