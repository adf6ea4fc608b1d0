"use strict";
// Page elements and time charts, which uPlot draws. All charts share one time axis: drag to zoom, double-click to see all.
const data = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
const COLOURS = ["#1f6fd0", "#d9622b", "#2e9e5b", "#8a4fc7", "#b8931a", "#1b9aaa", "#d0458a", "#566273"];
const AXIS = { stroke: "#6b7686", font: "11px system-ui, sans-serif", ticks: { size: 2 }, grid: { width: 1 } };
const STATES = [
  ...["x", "y", "z"].map((axis) => [`position ${axis}`, "mm", 1e3]),
  ...["x", "y", "z"].map((axis) => [`velocity ${axis}`, "mm/s", 1e3]),
  ...["x", "y", "z"].map((axis) => [`attitude ${axis}`, "deg", 180 / Math.PI]),
  ...["x", "y", "z"].map((axis) => [`rate ${axis}`, "deg/s", 180 / Math.PI]),
];
// `now` is the time that the page shows, and `go` moves it. `charts` holds each element with what draws it.
// `plots` have time for their horizontal axis, and `followers` are called when `now` changes.
const time = { charts: [], plots: [], followers: [], now: null, go: null };
const folds = [];

function add(parent, tag, text, className) {
  const element = parent.appendChild(document.createElement(tag));
  if (text != null) element.textContent = text;
  if (className) element.className = className;
  return element;
}

function show(value, digits = 3) {
  if (value == null) return "–";
  if (typeof value === "string") return value;
  if (Number.isInteger(value) && Math.abs(value) < 1e6) return String(value);
  const size = Math.abs(value);
  return size !== 0 && (size < 1e-3 || size >= 1e6) ? value.toExponential(digits - 2) : String(+value.toPrecision(Math.max(digits, size >= 1e3 ? 6 : 0)));
}

function section(title, note, parent = main) {
  if (title) add(parent, parent === main ? "h2" : "h3", title);
  if (note) add(parent, "p", note, "note");
  return add(parent, "div", null, "grid");
}

// A part that explains and does not decide. It is built when it is first opened, or printed, so that the page loads fast.
function fold(title, build) {
  const details = add(main, "details");
  add(add(details, "summary"), "h2", title);
  const fill = () => {
    if (details.children.length > 1) return;
    build(details);
    const { min, max } = time.plots[0]?.scales.x ?? {};
    queueMicrotask(() => zoom(min, max));
  };
  folds.push({ details, fill });
  details.ontoggle = () => {
    if (!details.open) return;
    fill();
    redraw(details);
  };
}

function table(parent, head, rows) {
  const element = add(add(parent, "div", null, "scroll"), "table");
  [head, ...rows].forEach((row, n) => {
    const line = add(element, "tr");
    row.forEach((value) => add(line, n ? "td" : "th", show(value)));
  });
  return element;
}

// A row for each limit. `columns` are further ones, each a heading and what fills a check's cell.
function requirements(checks, columns) {
  const element = table(add(main, "div", null, "requirements"), ["result", "requirement", "limit", "found", "margin", ...columns.map(([heading]) => heading)],
    checks.map((check) => [check.result, `${check.requirement}: ${check.quantity}, ${check.span}`, show(check.limit, 6), show(check.value, 4), check.margin]));
  checks.forEach((check, n) => {
    const row = element.rows[n + 1];
    row.className = check.result;
    if (check.note) add(row.cells[1], "small", check.note);
    columns.forEach(([, fill]) => fill(add(row, "td"), check));
  });
}

function key(parent, label, colour, dashed) {
  const entry = add(parent, "span", null, "key");
  Object.assign(add(entry, "i").style, dashed ? { height: 0, borderTop: `2px dashed ${colour}`, verticalAlign: "middle" } : { background: colour });
  entry.append(label);
  parent.append(" ");
}

const seconds = (t) => `${+t.toFixed(3)} s`;
const nearest = (times, t) => times.reduce((best, own, k) => (Math.abs(own - t) < Math.abs(times[best] - t) ? k : best), 0);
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

// The start of a run is orders of magnitude off, so a linear axis leaves out the largest 2 % of what is in view.
function trimmedRange({ data: [, ...columns], series: [{ idxs: [from, to] }] }) {
  const ends = columns.flatMap((y) => {
    const seen = y.slice(from, to + 1).filter((v) => v != null).sort((a, b) => a - b);
    const skip = Math.floor(0.02 * seen.length);
    return seen.length ? [seen[skip], seen.at(-1 - skip)] : [];
  });
  return ends.length ? uPlot.rangeNum(Math.min(...ends), Math.max(...ends), 0.1, true) : [0, 1];
}

function shade(plot, bands) {
  const { top, height, left, width } = plot.bbox;
  for (const { from, to, colour, row: [upper, lower] = [0, 1] } of bands) {
    const [start, end] = [from, to].map((t) => Math.max(left, Math.min(plot.valToPos(t, "x", true), left + width)));
    plot.ctx.fillStyle = colour;
    plot.ctx.fillRect(start, top + upper * height, end - start, (lower - upper) * height);
  }
}

// Marks each value that lies beyond the axis with a triangle at the edge, and returns words for the farthest.
function markCutOff(plot, lines) {
  const { ctx: pen, bbox: { top, height }, scales: { x, y } } = plot;
  const size = 4 * devicePixelRatio;
  let farthest = null;
  for (const line of lines) {
    pen.fillStyle = line.colour;
    line.y.forEach((value, k) => {
      const t = line.t[k];
      const beyond = Math.max(value - y.max, y.min - value);
      if (value == null || t < x.min || t > x.max || !(beyond > 0) || line.dashed) return;
      if (!farthest || beyond > farthest.beyond) farthest = { beyond, value, t };
      const at = plot.valToPos(t, "x", true);
      const [edge, inward] = value > y.max ? [top, 1.5 * size] : [top + height, -1.5 * size];
      pen.fill(new Path2D(`M${at} ${edge}l${size} ${inward}h${-2 * size}z`));
    });
  }
  return farthest ? `▲ off the axis: up to ${show(farthest.value)} at ${seconds(farthest.t)}` : "";
}

// The time under the cursor, and each line's value there.
function reading(plot, lines) {
  if (!(plot.cursor.left >= 0) || plot.cursor.idx == null) return "";
  const t = plot.posToVal(plot.cursor.left, "x");
  const read = lines.filter((line) => !line.unread && line.t[0] <= Math.ceil(t) && Math.floor(t) <= line.t.at(-1)).map((line) => [line, nearest(line.t, t)]);
  const values = read.map(([line, k]) => [line.label, show(line.y[k]), line.sigmas && `(sigma ${show(line.sigmas[k])})`].filter(Boolean).join(" "));
  return [seconds(read.length ? read[0][0].t[read[0][1]] : Math.round(t)), ...values].join(" · ");
}

function placeNow(plot) {
  const line = plot.over.querySelector(".now") ?? add(plot.over, "div", null, "now");
  line.hidden = time.now == null || time.now < plot.scales.x.min || time.now > plot.scales.x.max;
  line.style.left = `${plot.valToPos(time.now, "x")}px`;
}

const zoom = (min, max) => time.plots.forEach((plot) => plot.setScale("x", { min: min ?? plot.data[0][0], max: max ?? plot.data[0].at(-1) }));

// A click or a tap moves the page to that time. uPlot zooms on a mouse's drag, and this does on a finger's.
function followPointer(plot) {
  const LEAST_DRAG_PX = 8;
  let from = 0;
  plot.over.onpointerdown = (event) => (from = event.offsetX);
  plot.over.onpointerup = ({ offsetX: to, pointerType }) => {
    const [start, end] = [from, to].sort((a, b) => a - b).map((x) => plot.posToVal(x, "x"));
    if (Math.abs(to - from) < LEAST_DRAG_PX) time.go?.(end);
    else if (pointerType === "touch") zoom(start, end);
  };
}

// lines: {t, y, colour, label, dashed, sigmas, unread}. bands: {from, to, colour, row}, where a row is a part of the height. A timeline has only bands.
// The time axis covers the lines and `span`. `range` gives a linear axis its ends.
function chart(parent, title, lines, { bands = [], log = false, height = 150, span = [], inTime = true, isTimeline = false, range = trimmedRange } = {}) {
  lines = lines.map((line) => (log ? { ...line, y: line.y.map((v) => v || null) } : line)).filter((line) => line.y.some((v) => v != null));
  if (!lines.length && !(isTimeline && bands.length)) return null;
  const figure = add(parent, "figure");
  const caption = add(figure, "figcaption", title);
  lines.filter((line) => line.label).forEach((line) => key(caption, line.label, line.colour, line.dashed));
  const [cutOff, readout] = ["cut-off", "readout"].map((className) => Object.assign(document.createElement("div"), { className }));
  const columns = uPlot.join([...lines.map((line) => [line.t, line.y]), [span, span.map(() => undefined)]]).slice(0, -1);
  const plot = new uPlot({
    width: 380, height, padding: [8, 20, 0, 0], class: "chart", legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { dist: 8 }, sync: { key: inTime ? "time" : null } },
    scales: { x: { time: false }, y: log ? { distr: 3 } : { range } },
    axes: [{ ...AXIS, size: 22, space: 30 + 7 * seconds(columns[0].at(-1)).length, values: (_, t) => t.map(seconds) },
      { ...AXIS, size: 58, space: 24, values: (_, y) => y.map((v) => (v == null || !lines.length ? "" : show(v, 5))) }],
    series: [{}, ...lines.map((line) => ({ stroke: line.colour, dash: line.dashed ? [4, 3] : [], points: { show: false } }))],
    hooks: {
      drawAxes: [(drawn) => shade(drawn, bands)],
      draw: [(drawn) => (cutOff.textContent = markCutOff(drawn, lines)), ...(inTime ? [placeNow] : [])],
      setCursor: [(pointed) => (readout.textContent = reading(pointed, lines))],
    },
  }, columns, figure);
  if (lines.length) figure.append(cutOff, readout);
  time.charts.push([figure, () => plot.setSize({ width: caption.clientWidth, height })]);
  if (inTime) {
    time.plots.push(plot);
    followPointer(plot);
  }
  return caption;
}

const redraw = (part = main) => time.charts.forEach(([element, draw]) => part.contains(element) && !element.closest("details:not([open])") && draw());

// Runs of equal values, as [value, from, to].
function spans(t, values) {
  const found = [];
  values.forEach((value, k) => {
    if (!k || value !== values[k - 1]) found.push([value, t[k], t[k]]);
    found[found.length - 1][2] = t[k + 1] ?? t[k];
  });
  return found;
}

const darkBands = (t, dark) => spans(t, dark).filter(([on]) => on).map(([, from, to]) => ({ from, to, colour: "#1b243020" }));
addEventListener("resize", () => redraw());

// Paper gets every fold. A canvas keeps the size that it was drawn at, so the page takes the paper's width first.
addEventListener("beforeprint", () => {
  main.classList.add("printing");
  for (const each of folds) {
    each.wasOpen = each.details.open;
    each.details.open = true;
    each.fill();
  }
  dispatchEvent(new Event("resize"));
});
addEventListener("afterprint", () => {
  main.classList.remove("printing");
  folds.forEach(({ details, wasOpen }) => (details.open = wasOpen));
  dispatchEvent(new Event("resize"));
});
