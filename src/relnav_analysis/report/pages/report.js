// The page of one run, or of two.
const MODE_COLOURS = { acquiring: "#b9c0ca", tracking: "#2e9e5b", lidar_only: "#1f6fd0", coasting: "#e2a52b", lost: "#cf3a3a" };
const [first] = data.runs;
const pair = data.runs.length > 1;
const bands = darkBands(first.t, first.figures.eclipse);
const span = [first.t[0], first.t[first.t.length - 1]];

function verdict({ name, summary }) {
  const error = summary.rms_error?.position_mm == null ? null : summary.rms_error;
  const sizes = error || summary.stated_sigma;
  const measure = summary.snees ?? summary.mean_nis;
  const honest = measure == null ? "Consistency cannot be judged." : measure > 2 ? "The covariance is too small for the errors: do not trust it."
    : summary.snees == null ? "The innovations fit the covariance; without truth, a steady bias would not show."
    : measure < 0.5 ? "The covariance is wider than the errors need." : "The covariance matches the errors.";
  const accuracy = summary.no_pose ? `No pose from ${summary.scored_from_s} s on. The likeliest cause: ${summary.no_pose.cause}. What to try: ${summary.no_pose.try}.` :
    `${error ? "RMS error" : "No truth; the stated sigma is"} ${show(sizes.position_mm)} mm and ${show(sizes.attitude_deg)} degrees from ${summary.scored_from_s} s on. ${honest}`;
  add(main, "p", (pair ? `${name}: ` : "") + accuracy, measure > 2 || !(summary.coverage > 0.99) ? "verdict warning" : "verdict");
  if (summary.symmetry) add(main, "p", `The LiDAR cannot see this symmetry: ${summary.symmetry}. Errors are from the nearest equal attitude.`);
  const cards = add(main, "div", null, "cards");
  const share = (value) => (value == null ? null : `${show(100 * value)} %`);
  for (const [label, value] of [
    ["SNEES; 1 is consistent", summary.snees],
    ["errors inside 3 sigma", share(summary.inside_3_sigma)],
    ["mean NIS; 1 is consistent", summary.snees == null ? summary.mean_nis : null],
    ["seconds with a pose", share(summary.coverage)],
    ...Object.entries(summary.seconds_in_mode).map(([mode, seconds]) => [mode, seconds ? `${seconds} s` : null]),
    ["inputs dropped", summary.dropped || null],
  ].filter(([, value]) => value != null)) {
    const card = add(cards, "div", null, "card");
    add(card, "b", show(value));
    add(card, "span", label);
  }
}

function timeline(run) {
  const rows = spans(run.t, run.mode).map(([mode, from, to]) => ({ from, to, colour: MODE_COLOURS[mode], row: [0, 0.6] }));
  const dark = darkBands(run.t, run.figures.eclipse).map((band) => ({ ...band, colour: "#1b2430", row: [0.7, 1] }));
  const caption = chart(main, `Mode and eclipse${pair ? `, ${run.name}` : ""}`, [], { bands: [...rows, ...dark], height: 58, span });
  if (caption) Object.entries({ ...MODE_COLOURS, eclipse: "#1b2430" }).forEach(([label, colour]) => key(caption, label, colour));
}

function drawCorners(canvas, row) {
  const [pen, width] = surface(canvas, 260);
  const scale = Math.min(width / data.camera[0], 260 / data.camera[1]);
  pen.translate((width - scale * data.camera[0]) / 2, (260 - scale * data.camera[1]) / 2);
  pen.fillStyle = "#10151d";
  pen.fillRect(0, 0, scale * data.camera[0], scale * data.camera[1]);
  pen.fillStyle = "#4ee08a";
  for (const [name, u, v] of data.corners[row]) {
    pen.fillRect(scale * u - 1.5, scale * v - 1.5, 3, 3);
    pen.fillText(name || "?", scale * u + 3, scale * v - 3);
  }
}

function viewer() {
  add(main, "h2", "Second by second");
  const slider = Object.assign(add(main, "input"), { type: "range", id: "time", min: 0, max: first.t.length - 1, ariaLabel: "Time" });
  slider.value = Math.max(first.pose[0].findIndex((x) => x != null), 0);
  const now = Object.assign(add(main, "p"), { id: "now" });
  const grid = add(main, "div", null, "grid");
  const panel = (title, tag, id) => {
    const figure = add(grid, "figure");
    return [add(figure, "figcaption", title), Object.assign(add(figure, tag), { id })];
  };
  const [, target] = panel("The estimate in lvlh; drag to turn the view", "canvas", "target");
  const [, corners] = panel("The camera's frame and its corners", "canvas", "corners");
  const [caption, picture] = data.pictures.length ? panel("", "img", "picture") : [];
  const eye = [0.4, -0.3];
  function update() {
    const row = +slider.value;
    const t = first.t[row];
    time.plots.forEach((plot) => plot.setCursor({ left: plot.valToPos(t, "x"), top: 0 }));
    const range = first.pose[0][row] == null ? "" : `range ${show(Math.hypot(...first.pose.slice(0, 3).map((c) => c[row])), 4)} m`;
    now.textContent = [`t = ${t} s`, first.mode[row], range, first.causes[first.cause[row]]].filter(Boolean).join(" · ");
    drawTarget(target, first.pose.map((column) => column[row]), eye);
    drawCorners(corners, row);
    if (!picture) return;
    const [when, jpeg] = data.pictures.reduce((a, b) => (Math.abs(a[0] - t) <= Math.abs(b[0] - t) ? a : b));
    picture.alt = caption.textContent = `The nearest stored image, t = ${when} s`;
    picture.src = `data:image/jpeg;base64,${jpeg}`;
  }
  turnable(target, eye, update);
  slider.oninput = update;
  addEventListener("resize", update);
  return update;
}

// `series` gives a run's lines as [values, dashed].
function plot(grid, title, series, options, further = []) {
  const lines = data.runs.flatMap((run, n) =>
    series(run).map(([y, dashed], k) => ({ t: run.t, y, dashed, colour: COLOURS[n], label: pair && !k ? run.name : null })));
  chart(grid, title, [...lines, ...further], { bands, span, ...options });
}

const figure = (name, factor = 1) => (run) => [[scaled(run.figures[name], factor)]];

// A figure's title, its unit, the factor to that unit, and the value that is drawn as zero.
function described(name) {
  const [, title, unit, factor, zero = 0] = [
    [/^bias_m$/, "LiDAR range bias", "mm", 1e3],
    [/^lidar_([xyz])_m$/, "LiDAR shift along $1", "mm", 1e3],
    [/^lidar_r([xyz])_rad$/, "LiDAR turn about $1", "deg", 180 / Math.PI],
    [/^lidar_clock_s$/, "LiDAR clock", "ms", 1e3],
    [/^focal_scale$/, "focal length", "%", 100, 1],
    [/^accelerometer_([xyz])_m_s2$/, "accelerometer bias $1", "micro-g", 1e6 / 9.80665],
    [/^com_([xyz])_m$/, "centre of mass $1", "mm", 1e3],
    [/^hinge_(.*)_rad$/, "hinge $1", "deg", 180 / Math.PI],
    [/^inertia_([xyz]{2})$/, "inertia $1", "", 1],
    [/^.*$/, "$&", "", 1],
  ].map(([pattern, title, ...rest]) => [pattern.test(name), name.replace(pattern, title), ...rest]).find(([fits]) => fits);
  return { title: unit ? `${title} (${unit})` : title, shown: (value) => (value == null ? null : factor * (value - zero)), factor };
}

function converging(grid, name) {
  const { title, shown } = described(name);
  const bounded = (run) => (!run.figures[name] ? [] : [0, 3, -3].map((k) =>
    [run.figures[name].map((v, i) => (v == null ? null : shown(v + k * run.figures[`sd_${name}`][i]))), k !== 0]));
  const truths = data.runs.filter((run) => run.true_figures[name]).map((run, n) =>
    ({ t: run.t, y: run.true_figures[name].map(shown), colour: "#1b2430", label: n ? null : "truth" }));
  plot(grid, title, bounded, {}, truths);
}

function calibrationTable(run, names) {
  const last = run.pose[0].findLastIndex((x) => x != null);
  const simulated = names.some((name) => run.true_figures[name]);
  table(main, [`${pair ? `${run.name}, at` : "At"} ${run.t[last]} s`, "estimate", "one sigma", ...(simulated ? ["truth"] : [])], names.map((name) => {
    const { title, shown, factor } = described(name);
    const truth = simulated ? [shown(run.true_figures[name]?.[last])] : [];
    return [title, shown(run.figures[name][last]), factor * run.figures[`sd_${name}`][last], ...truth];
  }));
}

function estimatedFigures() {
  const ofRig = (name) => /^(bias_m|focal_scale|(lidar|accelerometer)_.*)$/.test(name);
  const names = [...new Set(data.runs.flatMap((run) => run.estimated))];
  if (names.some(ofRig)) {
    const datum = first.datum ? ` The datum is the ${first.datum}, whose mount and clock are taken as stated.` : "";
    const grid = section("Calibration", `Each is the rig's departure from what the scenario states, with its 3-sigma bounds.${datum}`);
    names.filter(ofRig).forEach((name) => converging(grid, name));
    data.runs.filter((run) => run.estimated.some(ofRig)).forEach((run) => calibrationTable(run, run.estimated.filter(ofRig)));
  }
  if (names.every(ofRig)) return;
  const grid = section("The target, and further states", "With their 3-sigma bounds. The inertia is scaled to a trace of one.");
  names.filter((name) => !ofRig(name)).forEach((name) => converging(grid, name));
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
data.runs.forEach(verdict);
if (first.t.length) {
  data.runs.forEach(timeline);
  const update = viewer();
  let grid = section(first.errors ? "Errors and their 3-sigma bounds" : "3-sigma bounds", "The dark is shaded. Drag across any chart to zoom them all; double-click to go back.");
  [0, 1, 2, 6, 7, 8, 3, 4, 5, 9, 10, 11].forEach((k) => {
    const [name, unit, factor] = STATES[k];
    plot(grid, `${name} (${unit})`, (run) => [
      ...(run.errors ? [[scaled(run.errors[k], factor)]] : []),
      ...[3, -3].map((sigmas) => [scaled(run.sigmas[k], sigmas * factor), true]),
    ]);
  });
  predictions();
  estimatedFigures();
  shapeResiduals();
  grid = section("Innovations");
  plot(grid, "corners used, and found (dashed)", (run) => [[run.figures.corners_used], [run.figures.corners, true]]);
  plot(grid, "innovation (px RMS)", figure("innovation_px"), { log: true });
  plot(grid, "NIS for each degree of freedom", figure("nis"), { log: true });
  grid = section("Adaptation", "The paper's two act only where filter.r_adaptation and filter.q_adaptation select them.");
  plot(grid, "Q: the learnt level of force (m/s²)", figure("force_level_m_s2"), { log: true });
  plot(grid, "Q: the learnt level of torque (rad/s²)", figure("torque_level_rad_s2"), { log: true });
  plot(grid, "R: MTF's factor on the trace", figure("r_gain"), { log: true });
  plot(grid, "Q: added in outages, as a multiple of Q", figure("q_gain"));
  plot(grid, "R: the learnt factor on the corners' variance", figure("pixel_scale"));
  plot(grid, "correlation of the corners' errors, frame to frame", figure("correlation"));
  plot(grid, "widenings of the covariance", figure("widenings"));
  plot(grid, "latency from a second's last image to its pose (ms)", (run) => [[scaled(run.latency, 1e3)]]);
  redraw();
  setTimeout(update);
}
