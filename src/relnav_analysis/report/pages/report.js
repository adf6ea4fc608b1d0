// The page of one run, or of two.
const MODE_COLOURS = { acquiring: "#b9c0ca", tracking: "#2e9e5b", lidar_only: "#1f6fd0", coasting: "#e2a52b", lost: "#cf3a3a" };
const [first] = data.runs;
const pair = data.runs.length > 1;
const bandsOf = (stretches, style) => stretches.map(([from, to]) => ({ from, to, ...style }));
const bands = bandsOf(first.eclipses, { colour: "#1b243020" });
const span = [Math.min(...data.runs.map((run) => run.t[0] ?? Infinity)), Math.max(...data.runs.map((run) => run.t.at(-1) ?? -Infinity))];
const own = (object, name) => (Object.hasOwn(object, name) ? object[name] : null);
const union = (namesOf) => [...new Set(data.runs.flatMap(namesOf))];
const SILENT = "#cf3a3a";

function comparison({ ranking, settings }) {
  add(main, "p", ranking, "ranking");
  if (settings.length) table(add(main, "div", null, "settings"), ["Settings that differ", ...data.runs.map((run) => run.name)], settings);
  else add(main, "p", "No setting differs.");
}

function verdict({ name, summary, verdict: [grade, reasons] }) {
  const error = summary.rms_error?.position_mm == null ? null : summary.rms_error;
  const sizes = error || summary.stated_sigma;
  const accuracy = summary.no_pose ? "" :
    `${error ? "RMS error" : "No truth; the stated sigma is"} ${show(sizes.position_mm)} mm and ${show(sizes.attitude_deg)} degrees from ${seconds(summary.scored_from_s)} on. `;
  add(main, "p", (pair ? `${name}: ` : "") + accuracy + reasons, `verdict ${grade}`);
  if (summary.symmetry) add(main, "p", `The LiDAR cannot see this symmetry: ${summary.symmetry}. Errors are from the nearest equal attitude.`);
  const cards = add(main, "div", null, "cards");
  const share = (value) => (value == null ? null : `${show(100 * value)} %`);
  for (const [label, value] of [
    ["SNEES; 1 is consistent", summary.snees],
    ["errors inside 3 sigma", share(summary.inside_3_sigma)],
    ["mean NIS; 1 is consistent", summary.snees == null ? summary.mean_nis : null],
    ["of the time with a pose", share(summary.coverage)],
    ...Object.entries(summary.seconds_in_mode).map(([mode, total]) => [mode, total ? seconds(total) : null]),
    ["inputs dropped", summary.dropped || null],
  ].filter(([, value]) => value != null)) {
    const card = add(cards, "div", null, "card");
    add(card, "b", show(value));
    add(card, "span", label);
  }
}

function inWords(stretches) {
  const MOST = 6;
  const listed = stretches.slice(0, MOST).map(([from, to]) => `from ${seconds(from)} to ${seconds(to)}`).join(", ");
  return stretches.length > MOST ? `${listed}, and ${stretches.length - MOST} more times` : listed;
}

function timeline(run) {
  const ofRun = pair ? `, ${run.name}` : "";
  const modes = Object.entries(run.modes).flatMap(([mode, stretches]) => bandsOf(stretches, { colour: MODE_COLOURS[mode], row: [0, 0.6] }));
  const dark = bandsOf(run.eclipses, { colour: "#1b2430", row: [0.7, 1] });
  const caption = chart(main, `Mode and eclipse${ofRun}`, [], { bands: [...modes, ...dark], height: 58, span });
  if (!caption) return;
  Object.entries({ ...MODE_COLOURS, eclipse: "#1b2430" }).forEach(([label, colour]) => key(caption, label, colour));
  if (dark.length) add(caption, "div", `The eclipse is ${inWords(run.eclipses)}.`, "eclipses");
  for (const [sensor, stretches] of Object.entries(run.silences)) {
    const silent = bandsOf(stretches, { colour: SILENT, row: [0, 1] });
    chart(main, `${sensor} is silent ${inWords(stretches)}${ofRun}`, [], { bands: silent, height: 42, span }).classList.add("silence");
  }
}

function drawCorners(canvas, { size, corners }, row) {
  const [pen, width] = surface(canvas, 260);
  const scale = Math.min(width / size[0], 260 / size[1]);
  pen.translate((width - scale * size[0]) / 2, (260 - scale * size[1]) / 2);
  pen.fillStyle = "#10151d";
  pen.fillRect(0, 0, scale * size[0], scale * size[1]);
  pen.fillStyle = "#4ee08a";
  const labelled = [];
  for (const [name, u, v] of corners[row]) {
    const [x, y, length] = [scale * u, scale * v, pen.measureText(name || "?").width];
    pen.fillRect(x - 1.5, y - 1.5, 3, 3);
    if (labelled.some((other) => Math.abs(other.y - y) < 10 && x < other.x + other.length + 2 && other.x < x + length + 2)) continue;
    labelled.push({ x, y, length });
    pen.fillText(name || "?", x + 3, y - 3);
  }
}

// Adds a camera's panels, and returns what shows a row in them.
function cameraPanels(panel, view) {
  const id = (kind) => (view === data.views[0] ? kind : `${kind}-${view.name}`);
  const [, corners] = panel(`${view.name}: its frame and its corners`, "canvas", id("corners"));
  const [caption, picture] = view.pictures.length ? panel("", "img", id("picture")) : [];
  return (row) => {
    drawCorners(corners, view, row);
    if (!picture) return;
    const [when, jpeg] = view.pictures[nearest(view.pictures.map(([t]) => t), first.t[row])];
    picture.alt = caption.textContent = `${view.name}: the nearest stored image, t = ${seconds(when)}`;
    picture.src = `data:image/jpeg;base64,${jpeg}`;
  };
}

function viewer() {
  add(main, "h2", pair ? `Second by second, ${first.name}` : "Second by second");
  const slider = Object.assign(add(main, "input"), { type: "range", id: "time", min: 0, max: first.t.length - 1, ariaLabel: "Time" });
  slider.value = Math.max(first.pose[0].findIndex((x) => x != null), 0);
  const now = Object.assign(add(main, "p", null, "note"), { id: "now" });
  const grid = add(main, "div", null, "grid");
  const panel = (title, tag, id) => {
    const figure = add(grid, "figure");
    return [add(figure, "figcaption", title), Object.assign(add(figure, tag), { id })];
  };
  const [, target] = panel("The estimate in lvlh; drag to turn the view", "canvas", "target");
  const cameras = data.views.map((view) => cameraPanels(panel, view));
  const eye = [0.4, -0.3];
  function update() {
    const row = +slider.value;
    time.now = first.t[row];
    time.plots.forEach(placeNow);
    const range = first.pose[0][row] == null ? "" : `range ${show(Math.hypot(...first.pose.slice(0, 3).map((c) => c[row])), 4)} m`;
    now.textContent = [`t = ${seconds(time.now)}`, first.mode[row], range, first.causes[first.cause[row]]].filter(Boolean).join(" · ");
    drawTarget(target, first.pose.map((column) => column[row]), eye);
    cameras.forEach((showRow) => showRow(row));
  }
  time.go = (t) => {
    slider.value = nearest(first.t, t);
    update();
  };
  turnable(target, eye, update);
  slider.oninput = update;
  addEventListener("resize", update);
  return update;
}

// `linesOf` gives a run's lines. They are on its rows' times and in its colour, unless they say otherwise.
function plot(grid, title, linesOf, options) {
  const lines = data.runs.flatMap((run, n) =>
    linesOf(run).map((line, k) => ({ t: run.t, colour: COLOURS[n], label: pair && !k ? run.name : null, ...line })));
  chart(grid, title, lines, { bands, span, ...options });
}

// The 3-sigma bounds about some values, or about zero.
const bounds = (sigmas, values) => [3, -3].map((k) =>
  ({ y: sigmas.map((sigma, i) => (sigma == null ? null : (values?.[i] ?? 0) + k * sigma)), dashed: true, unread: true }));

function errors() {
  const grid = section(first.errors ? "Errors and their 3-sigma bounds" : "3-sigma bounds",
    "The dark is shaded. Point at a chart to read it, and click to move the page to that time. Drag across one to zoom them all.");
  grid.before(Object.assign(add(main, "button", "Show the whole run"), { onclick: () => zoom() }));
  for (const k of [0, 1, 2, 6, 7, 8, 3, 4, 5, 9, 10, 11]) {
    const [name, unit, factor] = STATES[k];
    plot(grid, `${name} (${unit})`, (run) => {
      const sigmas = scaled(run.sigmas[k], factor);
      const [upper, lower] = bounds(sigmas);
      return run.errors ? [{ y: scaled(run.errors[k], factor), sigmas }, upper, lower] : [{ ...upper, sigmas, unread: false }, lower];
    });
  }
}

const estimatedIn = (run, name) => own(run.estimated.figures, name);
const described = (name) => data.runs.map((run) => estimatedIn(run, name)).find(Boolean);

function converging(grid, name, options) {
  plot(grid, described(name).title, (run) => {
    if (!estimatedIn(run, name)) return [];
    const { values, sigmas, truth } = estimatedIn(run, name);
    const lines = [{ y: values, sigmas }, ...bounds(sigmas, values), ...(truth ? [{ y: truth, colour: "#1b2430", label: "truth" }] : [])];
    return lines.map((line) => ({ ...line, t: run.estimated.t }));
  }, options);
}

function calibrationTable(run, names) {
  const figures = names.map((name) => estimatedIn(run, name)).filter(Boolean);
  if (!figures.length) return;
  const last = Math.max(...figures.map(({ values }) => values.findLastIndex((value) => value != null)));
  const simulated = figures.some(({ truth }) => truth);
  table(main, [`${pair ? `${run.name}, at` : "At"} ${seconds(run.estimated.t[last] ?? run.t.at(-1))}`, "estimate", "one sigma", ...(simulated ? ["truth"] : [])],
    figures.map(({ title, values, sigmas, truth }) => [title, values[last], sigmas[last], ...(simulated ? [truth?.[last]] : [])]));
}

function cameraCharts(grid, camera, options) {
  const lines = (...names) => (run) => (own(run.cameras, camera) ? names.map((name, k) => ({ y: run.cameras[camera][name], dashed: k > 0 })) : []);
  plot(grid, "corners used, and found (dashed)", lines("corners_used", "corners"), options);
  plot(grid, "innovation (px RMS)", lines("innovation_px"), { ...options, log: true });
  plot(grid, "NIS for each degree of freedom", lines("nis"), { ...options, log: true });
  plot(grid, "R: the learnt factor on the corners' variance", lines("pixel_scale"), options);
  plot(grid, "correlation of the corners' errors, frame to frame", lines("correlation"), options);
  plot(grid, "R: MTF's factor on the trace", lines("r_gain"), { ...options, log: true });
}

function sensors() {
  const names = union((run) => Object.keys(run.estimated.figures));
  const found = [...data.sensors, ...union((run) => Object.keys(run.cameras)), ...names.map((name) => described(name).sensor)];
  section("Sensors", "Each calibration is the rig's departure from what the scenario states, with its 3-sigma bounds. A sensor's silences are shaded red.");
  for (const sensor of new Set(found.filter(Boolean))) {
    const grid = section(sensor, sensor === first.datum ? "It is the datum: its mount and clock are taken as stated." : "", "h3");
    const options = { bands: [...bands, ...bandsOf(own(first.silences, sensor) ?? [], { colour: `${SILENT}20` })] };
    const ofSensor = names.filter((name) => described(name).sensor === sensor);
    grid.dataset.sensor = sensor;
    ofSensor.forEach((name) => converging(grid, name, options));
    cameraCharts(grid, sensor, options);
    if (data.views.some(({ name }) => name === sensor) && !own(first.cameras, sensor)) grid.before(add(main, "p", "No frame came from it."));
    data.runs.forEach((run) => calibrationTable(run, ofSensor));
  }
  const others = names.filter((name) => !described(name).sensor);
  if (!others.length) return;
  const grid = section("The target, and further states", "With their 3-sigma bounds. The inertia is scaled to a trace of one.");
  others.forEach((name) => converging(grid, name));
}

function adaptation() {
  const grid = section("Adaptation", "The paper's terms act only where filter.r_adaptation and filter.q_adaptation select them.");
  const figure = (name) => (run) => [{ y: run.figures[name] }];
  plot(grid, "Q: the learnt level of force (m/s²)", figure("force_level_m_s2"), { log: true });
  plot(grid, "Q: the learnt level of torque (rad/s²)", figure("torque_level_rad_s2"), { log: true });
  plot(grid, "Q: added in outages, as a multiple of Q", figure("q_gain"));
  plot(grid, "widenings of the covariance", figure("widenings"));
  plot(grid, "latency from the last image to its pose (ms)", (run) => [{ t: run.latency.t, y: run.latency.ms }]);
}

function predictions() {
  const runs = data.runs.map((run, n) => ({ ...run.summary.prediction, colour: COLOURS[n], name: run.name })).filter((run) => run.frames);
  if (!runs.length) return;
  const against = runs[0].against === "truth" ? "the truth" : "the filter's own later estimate, which cannot show an error that both share";
  const grid = section("Prediction", `The RMS error against the horizon, and its 3-sigma bound, of the predictions made from ${runs[0].from_s} s on. They are compared with ${against}.`);
  for (const frame of new Set(runs.flatMap((run) => Object.keys(run.frames)))) {
    for (const [column, title] of [["position_mm", "position (mm)"], ["attitude_deg", "attitude (deg)"]]) {
      chart(grid, `${frame}: ${title}`, runs.filter((run) => Object.hasOwn(run.frames, frame)).flatMap(({ frames: { [frame]: by }, colour, name }) => [
        { t: by.horizon_s, y: by[column], colour, label: pair ? name : null },
        { t: by.horizon_s, y: scaled(by[`sd_${column}`], 3), colour, dashed: true },
      ]), { inTime: false });
    }
  }
  table(main, ["frame", "horizon (s)", "predictions", "position (mm)", "attitude (deg)", "z² of position"], runs.flatMap((run) =>
    Object.entries(run.frames).map(([frame, by]) => [pair ? `${run.name}: ${frame}` : frame,
      ...["horizon_s", "predictions", "position_mm", "attitude_deg", "position_z_squared"].map((column) => by[column].at(-1))])));
}

add(main, "h1", `relnav: ${data.target}, ${data.runs.map((run) => run.name).join(" and ")}`);
if (data.comparison) comparison(data.comparison);
data.runs.forEach(verdict);
if (first.t.length) {
  data.runs.forEach(timeline);
  const update = viewer();
  errors();
  predictions();
  sensors();
  shapeResiduals();
  adaptation();
  redraw();
  setTimeout(update);
}
