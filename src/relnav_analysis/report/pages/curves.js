// Charts of one quantity against another, such as a path. uPlot draws the axes; its own lines need a rising x.
const AXES_PX = { x: 78, y: 44 }; // what the axes and the padding take from a chart's width and height

function endsOf(values, log) {
  const [least, most] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  if (log) return uPlot.rangeLog(least, most, 10, false);
  const room = 0.05 * (most - least) || 1;
  return [least - room, most + room];
}

// lines: {t, x, y, colour, label, dashed}, with null where a line has no point. `xTitle` names the horizontal axis.
// If `alike`, a linear chart has the same scale on both axes. Pointing reads the nearest point, and a click moves the page to its time.
function curves(parent, title, xTitle, lines, { log = false, alike = !log, height = 230 } = {}) {
  const isDrawn = (line, k) => [line.x[k], line.y[k]].every((v) => v != null && (!log || v > 0));
  lines = lines.map((line) => ({ ...line, rows: [...line.t.keys()].filter((k) => isDrawn(line, k)) })).filter(({ rows }) => rows.length);
  if (!lines.length) return;
  const figure = add(parent, "figure", null, "curves");
  const caption = add(figure, "figcaption", title);
  lines.filter((line) => line.label).forEach((line) => key(caption, line.label, line.colour, line.dashed));
  const readout = Object.assign(document.createElement("div"), { className: "readout" });
  const ends = Object.fromEntries(["x", "y"].map((axis) => [axis, endsOf(lines.flatMap((line) => line.rows.map((k) => line[axis][k])), log)]));
  const place = (plot, line, k, onCanvas) => ["x", "y"].map((axis) => plot.valToPos(line[axis][k], axis, onCanvas));

  const shown = { ...ends };
  function fit() {
    const lengths = { x: caption.clientWidth - AXES_PX.x, y: height - AXES_PX.y };
    const perPixel = Math.max(...["x", "y"].map((axis) => (ends[axis][1] - ends[axis][0]) / lengths[axis]));
    for (const [axis, [least, most]] of Object.entries(ends)) {
      const more = alike ? (perPixel * lengths[axis] - (most - least)) / 2 : 0;
      shown[axis] = [least - more, most + more];
    }
    plot.setSize({ width: caption.clientWidth, height });
    plot.setData([shown.x, shown.y]);
  }

  function draw(plot) {
    const pen = plot.ctx;
    pen.save();
    pen.lineWidth = 1.3 * devicePixelRatio;
    for (const line of lines) {
      pen.strokeStyle = line.colour;
      pen.setLineDash(line.dashed ? [4 * devicePixelRatio, 3 * devicePixelRatio] : []);
      pen.beginPath();
      line.rows.forEach((k, n) => pen[line.rows[n - 1] === k - 1 ? "lineTo" : "moveTo"](...place(plot, line, k, true)));
      pen.stroke();
    }
    pen.restore();
    markNow();
  }

  function markNow() {
    const line = lines.find(({ t, rows }) => rows.some((k) => t[k] === time.now));
    dot.hidden = !line;
    if (line) [dot.style.left, dot.style.top] = place(plot, line, line.t.indexOf(time.now)).map((at) => `${at}px`);
  }

  function pointedAt({ offsetX, offsetY }) {
    let best = { apart: Infinity };
    for (const line of lines) {
      for (const k of line.rows) {
        const [x, y] = place(plot, line, k);
        const apart = Math.hypot(x - offsetX, y - offsetY);
        if (apart < best.apart) best = { apart, line, k };
      }
    }
    const { line, k } = best;
    readout.textContent = [seconds(line.t[k]), `${xTitle} ${show(line.x[k], 4)}`, [line.label, show(line.y[k], 4)].filter(Boolean).join(" ")].join(" · ");
    return line.t[k];
  }

  const axis = { ...AXIS, values: (_, values) => values.map((v) => (v == null ? "" : show(v, 5))) };
  const scale = (name) => ({ time: false, distr: log ? 3 : 1, range: () => shown[name] });
  const dot = Object.assign(document.createElement("div"), { className: "now dot", hidden: true });
  const plot = new uPlot({
    width: 380, height, padding: [8, 20, 0, 0], legend: { show: false }, cursor: { show: false },
    scales: { x: scale("x"), y: scale("y") },
    axes: [{ ...axis, size: 22, label: xTitle, labelSize: 14, labelFont: AXIS.font }, { ...axis, size: 58, space: 24 }],
    series: [{}, { paths: () => null, points: { show: false } }],
    hooks: { draw: [draw] },
  }, [ends.x, ends.y], figure);
  plot.over.append(dot);
  plot.over.onpointermove = pointedAt;
  plot.over.onclick = (event) => time.go?.(pointedAt(event));
  figure.append(readout);
  time.charts.push([figure, fit]);
  time.followers.push(markNow);
}
