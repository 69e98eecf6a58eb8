// Step charts over time, as panels on one time axis. The legend reads out the row under the
// cursor, which follows the pointer or the arrow keys and otherwise rests on the present.
//
// A picture is {rows, now, panels}. Rows have `start` and `end` in milliseconds, in order. A panel is
// {height, unit, layers}. A layer is {kind, label, text, value}: a line, or with `base` an area
// from base(row) up by value(row). A null value is a gap; a layer of gaps is left out.
// A layer that `sums` starts at zero, and slopes to each row's value at the row's end.

import { html, svg, update } from "./dom.js";
import { HOUR_MS, clock, day, number } from "./format.js";

const LEFT = 46;
const RIGHT = 6;
const ABOVE_PANEL = 34;
const AXIS = 24;
const TICK_HOURS = [1, 2, 3, 4, 6, 12, 24, 48, 96, 168];
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -8, PageDown: 8, Home: -1e9, End: 1e9 };

export class Chart {
  #picture = null;
  #cursor = null;

  constructor(host, title) {
    this.legend = html("div", { class: "legend" });
    this.plot = svg("svg", { "aria-hidden": "true" });
    const label = `${title}. The arrow keys move through time.`;
    this.frame = html("div", { class: "plot", tabindex: 0, role: "slider", "aria-label": label });
    this.frame.append(this.plot);
    host.append(this.legend, this.frame);

    new ResizeObserver(() => this.#draw()).observe(this.frame);
    this.frame.addEventListener("pointerdown", (event) => this.#point(event));
    this.frame.addEventListener("pointermove", (event) => this.#point(event));
    this.frame.addEventListener("keydown", (event) => this.#press(event));
    this.frame.addEventListener("blur", () => this.#moveTo(null));
    this.frame.addEventListener("pointerleave", (event) => {
      if (event.pointerType === "mouse") this.#moveTo(null);
    });
  }

  show({ rows, now, panels }) {
    const drawn = (layer) => rows.some((row) => layer.value(row) != null);
    const kept = panels.map((panel) => ({ ...panel, layers: panel.layers.filter(drawn) }));
    this.#picture = rows.length ? { rows, now, panels: kept.filter((p) => p.layers.length) } : null;
    this.frame.hidden = this.legend.hidden = !this.#picture;
    this.#draw();
  }

  #index() {
    const { rows, now } = this.#picture;
    const index = rows.findIndex((row) => row.end > (this.#cursor ?? now));
    return index < 0 ? rows.length - 1 : index;
  }

  #moveTo(time) {
    this.#cursor = time;
    this.#draw();
  }

  #point(event) {
    const { rows } = this.#picture;
    const box = this.frame.getBoundingClientRect();
    const share = (event.clientX - box.left - LEFT) / (box.width - LEFT - RIGHT);
    this.#moveTo(rows[0].start + share * (rows.at(-1).end - rows[0].start));
  }

  #press(event) {
    if (!(event.key in KEY_STEPS) || event.altKey) return;
    event.preventDefault();
    const { rows } = this.#picture;
    const index = Math.max(0, Math.min(rows.length - 1, this.#index() + KEY_STEPS[event.key]));
    this.#moveTo(rows[index].start);
  }

  #draw() {
    const width = this.frame.clientWidth;
    if (!this.#picture || !width) return;
    const { rows, now, panels } = this.#picture;
    const [start, end] = [rows[0].start, rows.at(-1).end];
    const x = (time) => round(LEFT + ((time - start) / (end - start)) * (width - LEFT - RIGHT));
    let bottom = 0;
    const drawings = panels.map((panel) => {
      bottom += ABOVE_PANEL + panel.height;
      return drawPanel(panel, rows, x, bottom, width);
    });
    const index = this.#index();
    const row = rows[index];
    const band = { x: x(row.start), width: Math.max(1, x(row.end) - x(row.start)) };
    this.plot.setAttribute("height", bottom + AXIS);
    update(
      this.plot,
      drawings,
      svg(
        "g",
        {},
        timeTicks(start, end, width).map((time) => timeLabel(time, x, bottom, width)),
      ),
      now >= start && now <= end && nowMarker(x(now), bottom),
      this.#cursor != null &&
        svg("rect", { class: "cursor", ...band, y: ABOVE_PANEL, height: bottom - ABOVE_PANEL }),
    );
    this.#readOut(row, index);
  }

  #readOut(row, index) {
    const layers = this.#picture.panels.flatMap((panel) => panel.layers);
    const when = `${clock(row.start)}–${clock(row.end)}`;
    const entry = (swatch, label, text) =>
      html("div", {}, html("span", { class: "quiet" }, swatch, label), html("b", {}, text));
    const named = layers.filter((layer) => layer.label);
    const swatch = (layer) => html("i", { class: `${layer.kind} ${layer.base ? "" : "stroke"}` });
    update(
      this.legend,
      entry(null, day(row.start), when),
      named.map((layer) => entry(swatch(layer), layer.label, layer.text(row))),
    );
    const spoken = named.map((layer) => `${layer.label} ${layer.text(row)}`);
    this.frame.setAttribute("aria-valuemax", this.#picture.rows.length - 1);
    this.frame.setAttribute("aria-valuenow", index);
    this.frame.setAttribute("aria-valuetext", [when, ...spoken].join(", "));
  }
}

const round = (pixels) => Math.round(pixels * 10) / 10;
const top = (layer, row) => (layer.base?.(row) ?? 0) + layer.value(row);

function drawPanel({ height, unit, layers }, rows, x, bottom, width) {
  const ticks = valueTicks(range(layers, rows), height > 100 ? 5 : 2);
  const [low, high] = [ticks[0], ticks.at(-1)];
  const y = (value) => round(bottom - ((value - low) / (high - low)) * height);
  const thousands = unit.startsWith("kW") && Math.max(high, -low) >= 1e4;
  const grid = ticks.map((tick) => [
    svg("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y(tick), y2: y(tick) }),
    svg(
      "text",
      { x: LEFT - 8, y: y(tick) + 4, class: "end" },
      number(thousands ? tick / 1e3 : tick, 3),
    ),
  ]);
  const paths = layers.map((layer) => {
    // A limit far above the load is read out in the legend, and not drawn.
    const visible = (row) => layer.value(row) != null && top(layer, row) <= high + 1e-6;
    const shape = runs(rows, visible).map((run) => outline(layer, run, x, y));
    return svg("path", { class: `${layer.kind} ${layer.base ? "" : "line"}`, d: shape.join("") });
  });
  const shownUnit = thousands ? unit.replace("k", "M") : unit;
  const title = svg("text", { x: 0, y: bottom - height - 12 }, shownUnit);
  return svg("g", {}, title, grid, paths);
}

function range(layers, rows) {
  const tops = (wanted) =>
    layers
      .filter(wanted)
      .flatMap((layer) =>
        rows.filter((row) => layer.value(row) != null).map((row) => top(layer, row)),
      );
  const values = [0, ...tops((layer) => !layer.mayBeFar)];
  const highest = Math.max(...values);
  const near = tops((layer) => layer.mayBeFar).filter((value) => !highest || value <= 3 * highest);
  return [Math.min(...values), Math.max(highest, ...near)];
}

function valueTicks([low, high], wanted) {
  const rough = (high - low > 1e-9 ? high - low : 1) / wanted;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 2.5, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.floor(low / step + 1e-9);
  const last = Math.max(first + 1, Math.ceil(high / step - 1e-9));
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
}

/** Stretches of consecutive rows that are all wanted. */
function runs(rows, wanted) {
  const found = [];
  for (const row of rows.filter(wanted)) {
    if (found.at(-1)?.at(-1).end === row.start) found.at(-1).push(row);
    else found.push([row]);
  }
  return found;
}

function outline(layer, run, x, y) {
  const point = (time, value) => `${x(time)},${y(value)}`;
  const steps = (height) =>
    layer.sums
      ? [point(run[0].start, 0), ...run.map((row) => point(row.end, height(row)))]
      : run.flatMap((row) => [point(row.start, height(row)), point(row.end, height(row))]);
  const upper = `M${steps((row) => top(layer, row)).join("L")}`;
  return layer.base ? `${upper}L${steps(layer.base).reverse().join("L")}Z` : upper;
}

/** Whole local hours, as many as there is room for. */
function timeTicks(start, end, width) {
  const least = (end - start) / HOUR_MS / ((width - LEFT) / 64);
  const every = TICK_HOURS.find((hours) => hours >= least) ?? TICK_HOURS.at(-1);
  const ticks = [];
  const midnight = new Date(start).setHours(0, 0, 0, 0);
  for (let hours = 0; ; hours += every) {
    const time = new Date(midnight).setHours(hours);
    if (time > end) return ticks;
    if (time >= start) ticks.push(time);
  }
}

function timeLabel(time, x, bottom, width) {
  const isMidnight = new Date(time).getHours() === 0;
  const place = { x: Math.min(x(time), width - 22), y: bottom + 18 };
  const kind = isMidnight ? "middle strong" : "middle";
  return svg("text", { ...place, class: kind }, isMidnight ? day(time) : clock(time));
}

const nowMarker = (x, bottom) =>
  svg(
    "g",
    {},
    svg("line", { class: "now", x1: x, x2: x, y1: ABOVE_PANEL - 6, y2: bottom }),
    svg("text", { class: "middle strong", x, y: ABOVE_PANEL - 12 }, "now"),
  );
