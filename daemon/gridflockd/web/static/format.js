// Numbers and times in words. Times are in the browser's time zone.

export const UNKNOWN = "–";
export const HOUR_MS = 3_600_000;

const numberFormats = new Map();

export function number(value, digits = 0) {
  if (value == null) return UNKNOWN;
  if (!numberFormats.has(digits)) {
    numberFormats.set(digits, new Intl.NumberFormat("en", { maximumFractionDigits: digits }));
  }
  return numberFormats.get(digits).format(value).replace(/^-0$/, "0").replace("-", "−");
}

function scaled(value, units) {
  if (value == null) return UNKNOWN;
  const step = Math.abs(value) >= 1e7 ? 2 : Math.abs(value) >= 1e4 ? 1 : 0;
  const shown = value / 1000 ** step;
  return `${number(shown, Math.abs(shown) < 1 ? 2 : Math.abs(shown) < 100 ? 1 : 0)} ${units[step]}`;
}

export const power = (kw) => scaled(kw, ["kW", "MW", "GW"]);
export const energy = (kwh) => scaled(kwh, ["kWh", "MWh", "GWh"]);
export const price = (perKwh) => (perKwh == null ? UNKNOWN : `${number(perKwh, 3)}/kWh`);
export const level = (value, objective) => (objective === "price" ? price(value) : power(value));
export const count = (many, noun) => `${number(many)} ${noun}${many === 1 ? "" : "s"}`;

function dateFormat(options) {
  const formatter = new Intl.DateTimeFormat("en-GB", options);
  return (time) => (time == null ? UNKNOWN : formatter.format(new Date(time)).replace(",", ""));
}

const CLOCK = { hour: "2-digit", minute: "2-digit" };
export const clock = dateFormat(CLOCK);
export const day = dateFormat({ weekday: "short", day: "numeric" });
export const moment = dateFormat({ weekday: "short", day: "numeric", month: "short", ...CLOCK });

/** As a datetime-local input holds it. */
export function inputTime(time) {
  const date = new Date(time);
  return new Date(date - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}

/** A sentence of the daemon's, with its UTC times in the browser's zone like all others. */
export const withLocalTimes = (text) =>
  text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (time) => (Date.parse(time) ? moment(time) : time));

export function duration(ms) {
  const minutes = Math.round(Math.abs(ms) / 60_000);
  if (minutes < 60) return `${minutes} min`;
  if (minutes >= 48 * 60) return `${Math.round(minutes / 1440)} days`;
  return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}
