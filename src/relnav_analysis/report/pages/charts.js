"use strict";
// Page elements and time charts. All charts share one time axis: drag to zoom, double-click to see all.
const data = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
const COLOURS = ["#1f6fd0", "#d9622b", "#2e9e5b", "#8a4fc7", "#b8931a", "#1b9aaa", "#d0458a", "#566273"];
const STATES = [
  ...["x", "y", "z"].map((axis) => [`position ${axis}`, "mm", 1e3]),
  ...["x", "y", "z"].map((axis) => [`velocity ${axis}`, "mm/s", 1e3]),
  ...["x", "y", "z"].map((axis) => [`attitude ${axis}`, "deg", 180 / Math.PI]),
  ...["x", "y", "z"].map((axis) => [`rate ${axis}`, "deg/s", 180 / Math.PI]),
];
const time = { zoom: null, cursor: null, charts: [] };

function add(parent, tag, text, className) {
  const element = parent.appendChild(document.createElement(tag));
  if (text != null) element.textContent = text;
  if (className) element.className = className;
  return element;
}

function show(value, digits = 3) {
  if (value == null) return "–";
  if (typeof value === "string") return value;
  const size = Math.abs(value);
  return size !== 0 && (size < 1e-3 || size >= 1e6) ? value.toExponential(digits - 2) : String(+value.toPrecision(Math.max(digits, size >= 1e3 ? 6 : 0)));
}

function section(title, note) {
  add(main, "h2", title);
  if (note) add(main, "p", note);
  return add(main, "div", null, "grid");
}

function table(parent, head, rows) {
  const element = add(add(parent, "div", null, "scroll"), "table");
  [head, ...rows].forEach((row, n) => {
    const line = add(element, "tr");
    row.forEach((value) => add(line, n ? "td" : "th", show(value)));
  });
}

function key(parent, label, colour) {
  const entry = add(parent, "span", null, "key");
  add(entry, "i").style.background = colour;
  entry.append(label);
  parent.append(" ");
}

const scaled = (values, factor) => values.map((v) => (v == null ? null : v * factor));

function surface(canvas, height) {
  const width = canvas.clientWidth;
  canvas.style.height = `${height}px`;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  return [pen, width];
}

function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((k) => k * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

// The start of a run is orders of magnitude off, so a linear axis leaves out the largest 2 % of what is in view.
function range(lines, from, to, log) {
  let [low, high] = [Infinity, -Infinity];
  for (const line of lines) {
    const seen = line.y.filter((v, k) => v != null && line.t[k] >= from && line.t[k] <= to && (!log || v > 0)).sort((a, b) => a - b);
    if (!seen.length) continue;
    const skip = log ? 0 : Math.floor(0.02 * seen.length);
    [low, high] = [Math.min(low, seen[skip]), Math.max(high, seen[seen.length - 1 - skip])];
  }
  if (low > high) return [0, 1];
  if (log) [low, high] = [Math.log10(low), Math.log10(high)];
  const margin = 0.1 * (high - low) || 0.1 * Math.abs(high) || 1;
  return [low - margin, high + margin];
}

// lines: {t, y, colour, label, dashed}. bands: {from, to, colour, row}, where a row from 0 to 1 makes it a timeline.
function chart(parent, title, lines, { bands = [], log = false, height = 150, span } = {}) {
  lines = lines.filter((line) => line.y.some((v) => v != null));
  if (!lines.length && !bands.some((band) => band.row)) return null;
  const figure = add(parent, "figure");
  const caption = add(figure, "figcaption", title);
  lines.filter((line) => line.label).forEach((line) => key(caption, line.label, line.colour));
  const canvas = add(figure, "canvas", null, "chart");
  const whole = span || [Math.min(...lines.map((l) => l.t[0])), Math.max(...lines.map((l) => l.t[l.t.length - 1]))];
  const left = 58;
  const limits = () => time.zoom || [whole[0], Math.max(whole[1], whole[0] + 1)];

  function draw() {
    const [pen, width] = surface(canvas, height);
    const [from, to] = limits();
    const [low, high] = range(lines, from, to, log);
    const floor = height - 18;
    const px = (t) => left + ((t - from) / (to - from)) * (width - left - 4);
    const py = (level) => floor - ((level - low) / (high - low)) * (floor - 4);
    [pen.fillStyle, pen.textAlign] = ["#6b7686", "center"];
    for (const t of ticks(from, to, width / 90)) {
      const label = `${+t.toFixed(2)} s`;
      pen.fillText(label, Math.min(px(t), width - pen.measureText(label).width / 2), height - 4);
    }
    pen.textAlign = "right";
    const levels = !lines.length ? [] : ticks(low, high, 4).filter((v) => !log || high - low < 2 || Number.isInteger(v));
    for (const level of levels) {
      pen.fillStyle = "#6b7686";
      pen.fillText(log ? show(10 ** level, 2) : show(level, 5).replace(/\.?0+e/, "e"), left - 5, py(level) + 4);
      pen.fillStyle = "#e9ecf0";
      pen.fillRect(left, py(level), width, 1);
    }
    pen.beginPath();
    pen.rect(left, 0, width - left, floor);
    pen.clip();
    for (const band of bands) {
      const [top, bottom] = band.row || [0, 1];
      pen.fillStyle = band.colour;
      pen.fillRect(px(band.from), top * floor, Math.max(px(band.to) - px(band.from), 1), (bottom - top) * floor);
    }
    for (const line of lines) {
      pen.beginPath();
      pen.strokeStyle = line.colour;
      pen.setLineDash(line.dashed ? [4, 3] : []);
      line.y.forEach((v, k) => {
        if (v == null || (log && v <= 0)) return;
        const [x, y] = [px(line.t[k]), Math.max(-1e3, Math.min(py(log ? Math.log10(v) : v), 1e3))];
        if (line.y[k - 1] == null) pen.moveTo(x - 1, y);
        pen.lineTo(x, y);
      });
      pen.stroke();
    }
    pen.fillStyle = "#1b2430";
    if (time.cursor != null) pen.fillRect(px(time.cursor), 0, 1, floor);
  }

  const at = (event) => limits()[0] + ((event.offsetX - left) / (canvas.clientWidth - left - 4)) * (limits()[1] - limits()[0]);
  let pressed = null;
  canvas.onpointerdown = (event) => (pressed = [event.offsetX, at(event)]);
  canvas.onpointerup = (event) => {
    if (pressed && Math.abs(event.offsetX - pressed[0]) > 6) zoomTo([pressed[1], at(event)].sort((a, b) => a - b));
    pressed = null;
  };
  canvas.ondblclick = () => zoomTo(null);
  time.charts.push([canvas, draw]);
  return caption;
}

function redraw() {
  time.charts = time.charts.filter(([canvas]) => canvas.isConnected);
  time.charts.forEach(([, draw]) => draw());
}

function zoomTo(limits) {
  time.zoom = limits;
  redraw();
}

// Runs of equal values, as [value, from, to].
function spans(t, values) {
  const found = [];
  values.forEach((value, k) => {
    if (!k || value !== values[k - 1]) found.push([value, t[k], t[k]]);
    found[found.length - 1][2] = t[k + 1] ?? t[k] + 1;
  });
  return found;
}

const darkBands = (t, dark) => spans(t, dark).filter(([on]) => on).map(([, from, to]) => ({ from, to, colour: "#1b243020" }));
addEventListener("resize", redraw);
