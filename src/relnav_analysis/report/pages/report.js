// The page of one run, or of two.
const MODE_COLOURS = { acquiring: "#b9c0ca", tracking: "#2e9e5b", lidar_only: "#1f6fd0", coasting: "#e2a52b", lost: "#cf3a3a" };
const PHASE_COLOURS = { none: "#b9c0ca", bearing: "#b8931a", position: "#1b9aaa", pose: "#2e9e5b" };
const STAGE_COLOURS = { transfer: "#1b9aaa", inspect: "#1f6fd0", close: "#8a4fc7", hold: "#2e9e5b", done: "#2e9e5b", retreat: "#cf3a3a", drift: "#e2a52b" };
const [first] = data.runs;
const pair = data.runs.length > 1;
const bandsOf = (stretches, style) => stretches.map(([from, to]) => ({ from, to, ...style }));
const bands = bandsOf(first.eclipses, { colour: "#1b243020" });
const span = [Math.min(...data.runs.map((run) => run.t[0] ?? Infinity)), Math.max(...data.runs.map((run) => run.t.at(-1) ?? -Infinity))];
const own = (object, name) => (Object.hasOwn(object, name) ? object[name] : null);
const union = (namesOf) => [...new Set(data.runs.flatMap(namesOf))];
const [SILENT, EXCLUDED] = ["#cf3a3a", "#8a4fc7"];
const GRADES = { good: "Good", unknown: "Not judged", warning: "Warning", bad: "Bad" };

function comparison({ ranking, settings }) {
  add(main, "p", ranking, "ranking");
  if (settings.length) table(add(main, "div", null, "settings"), ["Settings that differ", ...data.runs.map((run) => run.name)], settings);
  else add(main, "p", "No setting differs.");
}

// A button that moves the page to a time. The viewer shows the first run, so it is brought into sight.
function jump(button, t) {
  button.onclick = () => {
    time.go(t);
    document.getElementById("viewer").scrollIntoView({ block: "nearest" });
  };
  return button;
}

const percent = (share) => (share == null ? null : `${show(100 * share)} %`);
const ofRun = (run) => (pair ? `, ${run.name}` : "");

function verdict({ name, summary }) {
  const error = summary.rms_error?.position_mm == null ? null : summary.rms_error;
  const sizes = error || summary.stated_sigma;
  const accuracy = summary.no_pose ? "" :
    ` ${error ? "RMS error" : "No truth; the stated sigma is"} ${show(sizes.position_mm)} mm and ${show(sizes.attitude_deg)} degrees from ${seconds(summary.scored_from_s)} on.`;
  const line = add(main, "p", pair ? `${name}: ` : "", `verdict ${summary.verdict.grade}`);
  add(line, "b", `${GRADES[summary.verdict.grade]}. `);
  line.append(summary.verdict.reason + accuracy);
  if (summary.symmetry) add(main, "p", `The LiDAR cannot see this symmetry: ${summary.symmetry}. Errors are from the nearest equal attitude.`);
}

function cards({ summary }) {
  const { worst_error: worst, worst_error_t: when, p99_error: p99, protection } = summary;
  const grid = add(main, "div", null, "cards");
  const card = (value, label, t) => {
    if (value == null) return;
    const element = t == null ? add(grid, "div", null, "card") : jump(add(grid, "button", null, "card"), t);
    add(element, "b", show(value));
    add(element, "span", label);
  };
  const { flight } = summary;
  if (flight) {
    card(`${show(flight.delta_v_m_s)} m/s`, `spent in ${seconds(flight.duration_s)}; aborts: ${flight.aborts}`);
    card(`${show(flight.least_true_clearance_m)} m`, "least true clearance", flight.least_true_clearance_t);
    if (flight.held_s) card(seconds(flight.held_s), `held at the goal, at the end to ${show(1e3 * flight.hold_error_m, 2)} mm and ${show(flight.hold_error_deg, 2)}°`, flight.hold_from_s);
  }
  for (const [part, name, unit] of worst ? [["position_mm", "position", "mm"], ["attitude_deg", "attitude", "deg"]] : []) {
    card(`${show(worst[part])} ${unit}`, `worst ${name} error of a pose from ${seconds(summary.scored_from_s)} on; 99th percentile ${show(p99[part])} ${unit}`, when[part]);
  }
  card(percent(summary.coverage), `of the time from ${seconds(summary.scored_from_s)} on with a pose`);
  if (protection) {
    card(`${show(protection.median_m, 2)} m, ${show(protection.median_deg, 2)}°`, `median protection levels; fault tolerant ${percent(protection.fault_tolerant_share)} of the time`);
    card(percent(protection.exceeded_share), "of the seconds past a protection level; the stated risk is 0.1 %");
  }
  const inSilence = summary.misleading_in_silence_s == null ? "" : `; ${seconds(summary.misleading_in_silence_s)} with no warning`;
  if (summary.misleading_s != null) card(seconds(summary.misleading_s), `over 5 sigma wrong${summary.misleading_s ? inSilence : ""}`);
  card(summary.snees, `SNEES, where 1 is consistent; ${percent(summary.inside_3_sigma)} inside 3 sigma`);
  card(summary.snees == null ? summary.mean_nis : null, "mean NIS, where 1 is consistent");
  card(summary.dropped || null, "inputs dropped");
}

function compliance(run) {
  if (!run.summary.requirements.length) return;
  add(main, "h2", `Requirements${ofRun(run)}`);
  requirements(run.summary.requirements, [["at", (cell, { t }) => t == null || jump(add(cell, "button", seconds(t), "link"), t)]]);
}

function events(run) {
  const MOST = 300;
  const ROUTINE = ["uncertain", "eclipse", "silence", "coasting", "burn"]; // the first to be left out of a long list
  const { events: all } = run.summary;
  if (!all.length) return;
  add(main, "h2", `Events${ofRun(run)}`);
  const list = add(main, "div", null, "events");
  const gravest = all.toSorted((a, b) => ROUTINE.includes(a.kind) - ROUTINE.includes(b.kind)).slice(0, MOST);
  for (const { t, end_t: end, kind, text } of gravest.sort((a, b) => a.t - b.t)) {
    const button = jump(add(list, "button", null, `event ${kind}`), t);
    add(button, "b", end == null ? seconds(t) : `${+t.toFixed(3)} to ${seconds(end)}`);
    add(button, "span", text);
  }
  if (all.length > MOST) add(main, "p", `Another ${all.length - MOST} are in summary.json.`);
}

function inWords(stretches) {
  const MOST = 6;
  const listed = stretches.slice(0, MOST).map(([from, to]) => `from ${seconds(from)} to ${seconds(to)}`).join(", ");
  return stretches.length > MOST ? `${listed}, and ${stretches.length - MOST} more times` : listed;
}

// A strip of named stretches, with a key that gives each name's time. A user's own stages take the spare colours.
function strip(title, named, colours) {
  const colourOf = (name, k) => own(colours, name) ?? COLOURS.at(-1 - (k % COLOURS.length));
  named = named.toSorted(([, a], [, b]) => a[0][0] - b[0][0]);
  const bars = named.flatMap(([name, stretches], k) => bandsOf(stretches, { colour: colourOf(name, k) }));
  const caption = chart(main, title, [], { bands: bars, height: 42, span, isTimeline: true });
  named.forEach(([name, stretches], k) => key(caption, `${name} ${seconds(stretches.reduce((sum, [from, to]) => sum + to - from, 0))}`, colourOf(name, k)));
}

function timeline(run) {
  if (run.phases.bearing || run.phases.position) strip(`Phase${ofRun(run)}`, Object.entries(run.phases), PHASE_COLOURS);
  strip(`Guidance${ofRun(run)}`, run.approach.stages, STAGE_COLOURS);
  const modes = Object.entries(run.modes).flatMap(([mode, stretches]) => bandsOf(stretches, { colour: MODE_COLOURS[mode], row: [0, 0.6] }));
  const dark = bandsOf(run.eclipses, { colour: "#1b2430", row: [0.7, 1] });
  const caption = chart(main, `Mode and eclipse${ofRun(run)}`, [], { bands: [...modes, ...dark], height: 58, span, isTimeline: true });
  if (!caption) return;
  Object.entries(run.summary.seconds_in_mode).filter(([mode]) => own(run.modes, mode))
    .forEach(([mode, total]) => key(caption, pair ? mode : `${mode} ${seconds(total)}`, MODE_COLOURS[mode]));
  if (dark.length) {
    key(caption, "eclipse", "#1b2430");
    add(caption, "div", `The eclipse is ${inWords(run.eclipses)}.`, "eclipses");
  }
  for (const [bySensor, state, colour] of [[run.exclusions, "excluded", EXCLUDED], [run.silences, "silent", SILENT]]) {
    for (const [sensor, stretches] of Object.entries(bySensor)) {
      const bars = bandsOf(stretches, { colour, row: [0, 1] });
      chart(main, `${sensor} is ${state} ${inWords(stretches)}${ofRun(run)}`, [], { bands: bars, height: 42, span, isTimeline: true }).classList.add(state);
    }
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
  const whole = Object.assign(add(main, "div"), { id: "viewer" });
  add(whole, "h2", `Second by second${ofRun(first)}`);
  const slider = Object.assign(add(whole, "input"), { type: "range", id: "time", min: 0, max: first.t.length - 1, ariaLabel: "Time" });
  slider.value = Math.max(first.pose[0].findIndex((x) => x != null), 0);
  const now = Object.assign(add(whole, "p", null, "note"), { id: "now" });
  const grid = add(whole, "div", null, "grid");
  const panel = (title, tag, id) => {
    const figure = add(grid, "figure");
    return [add(figure, "figcaption", title), Object.assign(add(figure, tag), { id })];
  };
  const scale = (data.scale ?? 1) === 1 ? "" : `, at ${show(data.scale, 4)} times the size of its mesh`;
  const [, target] = panel(`The estimate in lvlh${scale}; drag to turn the view`, "canvas", "target");
  const cameras = data.views.map((view) => cameraPanels(panel, view));
  const eye = [0.4, -0.3];
  function update() {
    const row = +slider.value;
    time.now = first.t[row];
    time.plots.forEach(placeNow);
    time.followers.forEach((follow) => follow());
    const { path, phase, clearance_m: clearance } = first.approach;
    const known = ["bearing", "position"].includes(phase[row]) && `phase ${phase[row]}`;
    const range = path[0][row] != null && `range ${show(Math.hypot(...path.map((axis) => axis[row])), 4)} m`;
    const gap = clearance[row] != null && `clearance ${show(clearance[row])} m`;
    now.textContent = [`t = ${seconds(time.now)}`, first.mode[row], known, range, gap, first.causes[first.cause[row]]].filter(Boolean).join(" · ");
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

// The norm of each error under what bounds it: the protection level, or 3 sigma in a run that has none.
function integrity() {
  const isProtected = (run) => run.summary.protection != null;
  const marks = [
    "The dark is shaded grey.",
    Object.keys(first.exclusions).length && "An exclusion is shaded violet.",
    first.fault_free.length && "An amber strip marks where the levels are fault free: they hold only if the one sensor in use is sound.",
    "Point at a chart to read it, click to move the page to that time, and drag to zoom them all.",
  ];
  const grid = section(data.runs.some(isProtected) ? "Errors and protection levels" : "Errors and 3-sigma bounds", marks.filter(Boolean).join(" "));
  grid.before(Object.assign(add(main, "button", "Show the whole run"), { onclick: () => zoom() }));
  const shaded = [...bands, ...bandsOf(Object.values(first.exclusions).flat(), { colour: `${EXCLUDED}20` }), ...bandsOf(first.fault_free, { colour: "#e2a52b", row: [0.97, 1] })];
  ["position (mm)", "attitude (deg)"].forEach((title, k) => plot(grid, title, (run) => {
    const label = (words) => labelled(run, words);
    const bound = isProtected(run) ? { y: run.protection[k], label: label("protection level") } : { y: run.pose_bounds[k], label: label("3 sigma") };
    return [{ y: run.pose_errors[k], label: label("error") }, { ...bound, dashed: true, ...(pair ? {} : { colour: "#1b2430" }) }];
  }, { bands: shaded, log: true, height: 190 }));
}

const FAR_SHARE = 2; // A run whose range changes by this factor is an approach.
const NEAR_M = 3 * Math.max(0, ...[...data.markers, ...data.triangles.flat()].map((p) => Math.hypot(...p)));
const labelled = (run, words) => (pair ? `${run.name}: ${words}` : words);

function isApproach({ summary }) {
  const ranges = Object.values(summary.phases).flatMap(({ farthest_m: far, nearest_m: near }) => [far, near]);
  return summary.flight != null || Math.max(...ranges) > FAR_SHARE * Math.min(...ranges) || (ranges.length > 0 && !summary.phases.pose);
}

// The chaser's path, estimated and true, in the orbit's plane or across it. `within` keeps only the part at that range.
function path(grid, title, up, within = Infinity) {
  curves(grid, title, "along the track (m)", data.runs.flatMap((run, n) => {
    const { range_m: range, path: estimated, true_path: truth } = run.approach;
    const line = (axes) => ({ t: run.t, x: axes[1].map((v, k) => (range[k] <= within ? v : null)), y: axes[up] });
    return [{ ...line(estimated), colour: COLOURS[n], label: labelled(run, "estimate") }, { ...line(truth), colour: "#1b2430", dashed: true, label: labelled(run, "truth") }];
  }));
}

function approach(parent) {
  const grid = section(parent === main ? "The approach" : null, "The path is the chaser's, from the target's origin. The position's error and its bound are there in every phase.", parent);
  const lines = (...named) => (run) => named.map(([name, words, style]) => ({ y: run.approach[name], label: words && labelled(run, words), ...style }));
  const [dark, whole] = [{ colour: "#1b2430" }, (_, least, most) => uPlot.rangeNum(Math.min(least, 0), most, 0.1, true)];
  const isFar = data.runs.some((run) => run.approach.range_m.some((range) => range > FAR_SHARE * NEAR_M));
  const near = (run) => (line) => ({ ...line, y: line.y.map((v, k) => (!isFar || run.approach.range_m[k] <= NEAR_M ? v : null)) });
  path(grid, "path: radial (m)", 0);
  path(grid, "path: across the orbit (m)", 2);
  if (isFar) path(grid, `path within ${show(NEAR_M, 2)} m: radial (m)`, 0, NEAR_M);
  curves(grid, "position's error against the range (m)", "range (m)", data.runs.flatMap((run, n) => {
    const { range_m: x, error_m: error, bound_m: bound, phase } = run.approach;
    const errorIn = (name) => ({ y: error.map((v, k) => (phase[k] === name ? v : null)), colour: PHASE_COLOURS[name], label: name });
    const errorLines = pair ? [{ y: error, colour: COLOURS[n], label: run.name }] : Object.keys(run.summary.phases).map(errorIn);
    return [...errorLines, { y: bound, ...dark, dashed: true, label: labelled(run, "3 sigma") }].map((line) => ({ t: run.t, x, ...line }));
  }), { log: true });
  const [tall, height] = [{ log: true, height: 230 }, 230];
  plot(grid, "range, and the position's error (m)", lines(["range_m", "range", dark], ["error_m", "error"], ["bound_m", "3 sigma", { dashed: true }]), tall);
  plot(grid, "fuel: delta-v so far (m/s)", lines(["delta_v_m_s"]), { range: whole, height });
  const gaps = lines(["clearance_m", "stated"], ["true_clearance_m", "true", dark], ["sweep_clearance_m", "from the sweep", { dashed: true, colour: COLOURS[4] }]);
  if (isFar) {
    curves(grid, `clearance within ${show(NEAR_M, 2)} m (m)`, "t (s)", data.runs.flatMap((run, n) => gaps(run).map(near(run)).map((line) => ({ t: run.t, x: run.t, colour: COLOURS[n], ...line }))), { alike: false });
  } else plot(grid, "clearance (m)", gaps, { range: whole, height });
  plot(grid, "closest approach if thrust stopped (m)", lines(["closest_approach_m"]), { range: whole, height });
  plot(grid, "true distance from the goal (m)", lines(["goal_error_m"]), tall);
  for (const run of data.runs.filter(({ summary }) => Object.keys(summary.phases).length)) {
    const columns = ["seconds", "farthest_m", "nearest_m", "stated_sigma_m", "rms_error_m", "z_squared", "misleading_s"];
    table(parent, [labelled(run, "phase"), "time (s)", "from (m)", "to (m)", "sigma (m)", "RMS error (m)", "z²", "over 5 sigma (s)"],
      Object.entries(run.summary.phases).map(([phase, figures]) => [phase, ...columns.map((name) => figures[name])]));
  }
}

function errors(parent) {
  const grid = section(null, "Each axis, with its 3-sigma bounds.", parent);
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
const estimatedNames = union((run) => Object.keys(run.estimated.figures));

function converging(grid, name, options) {
  plot(grid, described(name).title, (run) => {
    if (!estimatedIn(run, name)) return [];
    const { values, sigmas, truth } = estimatedIn(run, name);
    const lines = [{ y: values, sigmas }, ...bounds(sigmas, values), ...(truth ? [{ y: truth, colour: "#1b2430", label: "truth" }] : [])];
    return lines.map((line) => ({ ...line, t: run.estimated.t }));
  }, options);
}

function calibrationTable(parent, run, names) {
  const figures = names.map((name) => estimatedIn(run, name)).filter(Boolean);
  if (!figures.length) return;
  const last = Math.max(...figures.map(({ values }) => values.findLastIndex((value) => value != null)));
  const simulated = figures.some(({ truth }) => truth);
  table(parent, [`${pair ? `${run.name}, at` : "At"} ${seconds(run.estimated.t[last] ?? run.t.at(-1))}`, "estimate", "one sigma", ...(simulated ? ["truth"] : [])],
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

function sensors(parent) {
  const found = [...data.sensors, ...union((run) => Object.keys(run.cameras)), ...estimatedNames.map((name) => described(name).sensor)];
  add(parent, "p", "Each calibration is the rig's departure from what the scenario states, with its 3-sigma bounds. A sensor's silences are shaded red, and its exclusions violet.", "note");
  for (const sensor of new Set(found.filter(Boolean))) {
    const grid = section(sensor, sensor === first.datum ? "It is the datum: its mount and clock are taken as stated." : "", parent);
    const shaded = (bySensor, colour) => bandsOf(own(bySensor, sensor) ?? [], { colour: `${colour}20` });
    const options = { bands: [...bands, ...shaded(first.silences, SILENT), ...shaded(first.exclusions, EXCLUDED)] };
    const ofSensor = estimatedNames.filter((name) => described(name).sensor === sensor);
    grid.dataset.sensor = sensor;
    ofSensor.forEach((name) => converging(grid, name, options));
    cameraCharts(grid, sensor, options);
    if (data.views.some(({ name }) => name === sensor) && !own(first.cameras, sensor)) grid.before(add(main, "p", "No frame came from it."));
    data.runs.forEach((run) => calibrationTable(parent, run, ofSensor));
  }
}

function furtherStates(parent) {
  const grid = section(null, "With their 3-sigma bounds. The inertia is scaled to a trace of one.", parent);
  estimatedNames.filter((name) => !described(name).sensor).forEach((name) => converging(grid, name));
}

function adaptation(parent) {
  const grid = section(null, "The paper's terms act only where filter.r_adaptation and filter.q_adaptation select them.", parent);
  const figure = (name) => (run) => [{ y: run.figures[name] }];
  plot(grid, "Q: the learnt level of force (m/s²)", figure("force_level_m_s2"), { log: true });
  plot(grid, "Q: the learnt level of torque (rad/s²)", figure("torque_level_rad_s2"), { log: true });
  plot(grid, "Q: added in outages, as a multiple of Q", figure("q_gain"));
  plot(grid, "widenings of the covariance", figure("widenings"));
  plot(grid, "latency from the last image to its pose (ms)", (run) => [{ t: run.latency.t, y: run.latency.ms }]);
}

function predictions(parent) {
  const runs = data.runs.map((run, n) => ({ ...run.summary.prediction, colour: COLOURS[n], name: run.name })).filter((run) => run.frames);
  const against = runs[0].against === "truth" ? "the truth" : "the filter's own later estimate, which cannot show an error that both share";
  const grid = section(null, `The RMS error against the horizon, and its 3-sigma bound, of the predictions made from ${runs[0].from_s} s on. They are compared with ${against}.`, parent);
  for (const frame of new Set(runs.flatMap((run) => Object.keys(run.frames)))) {
    for (const [column, title] of [["position_mm", "position (mm)"], ["attitude_deg", "attitude (deg)"]]) {
      chart(grid, `${frame}: ${title}`, runs.filter((run) => Object.hasOwn(run.frames, frame)).flatMap(({ frames: { [frame]: by }, colour, name }) => [
        { t: by.horizon_s, y: by[column], colour, label: pair ? name : null },
        { t: by.horizon_s, y: scaled(by[`sd_${column}`], 3), colour, dashed: true },
      ]), { inTime: false });
    }
  }
  table(parent, ["frame", "horizon (s)", "predictions", "position (mm)", "attitude (deg)", "z² of position"], runs.flatMap((run) =>
    Object.entries(run.frames).map(([frame, by]) => [pair ? `${run.name}: ${frame}` : frame,
      ...["horizon_s", "predictions", "position_mm", "attitude_deg", "position_z_squared"].map((column) => by[column].at(-1))])));
}

function provenance({ name, summary }) {
  const facts = [["relnav", summary.version], ["seed", summary.seed], ...["model", "target", "mesh"].map((file) => [`${file} SHA-256`, summary[`${file}_sha256`]])];
  const known = facts.filter(([, value]) => value != null).map((fact) => fact.join(" "));
  if (known.length) add(main, "p", (pair ? `${name}: ` : "") + known.join(" · "), "provenance");
}

add(main, "h1", `relnav: ${data.target}, ${data.runs.map((run) => run.name).join(" and ")}`);
if (data.comparison) comparison(data.comparison);
for (const run of data.runs) {
  verdict(run);
  cards(run);
}
data.runs.forEach(compliance);
if (first.t.length) {
  data.runs.forEach(events);
  data.runs.forEach(timeline);
  const isUnfolded = data.runs.some(isApproach);
  if (isUnfolded) approach(main);
  const update = viewer();
  if (data.runs.some((run) => run.summary.first_pose_s != null)) {
    integrity();
    fold(first.errors ? "Errors by axis" : "Bounds by axis", errors);
  }
  if (!isUnfolded && data.runs.some((run) => Object.keys(run.summary.phases).length)) fold("Range, path and clearance", approach);
  if (data.runs.some((run) => run.summary.prediction)) fold("Prediction", predictions);
  fold("Sensors", sensors);
  if (estimatedNames.some((name) => !described(name).sensor)) fold("The target, and further states", furtherStates);
  if (data.residuals) fold("The shape", shapeResiduals);
  fold("Adaptation", adaptation);
  redraw();
  setTimeout(update);
}
data.runs.forEach(provenance);
