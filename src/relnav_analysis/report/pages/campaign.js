// The page of a campaign.
const PARTS = [["position_mm", "position (mm)"], ["velocity_m_s", "velocity (m/s)"], ["attitude_deg", "attitude (deg)"], ["rate_rad_s", "rate (rad/s)"]];
const ERRORS = ["x", "y", "z", "vx", "vy", "vz", "rx", "ry", "rz", "wx", "wy", "wz"];
const labels = data.summary.map((row) => row.case);
const SOURCES = { fast: "fast (errors replayed from rendered sequences)", clouds: "clouds (cast and registered; the corners' errors replayed)", pixels: "pixels (every frame rendered and detected)", markers: "markers (the true corners and depths, plus noise)" };

function bars(parent, title, column) {
  const figure = add(parent, "figure");
  add(figure, "figcaption", `${title}, on a log scale`);
  const canvas = add(figure, "canvas");
  time.charts.push([canvas, () => {
    const [pen, width] = surface(canvas, 17 * labels.length + 4);
    const logs = data.summary.map((row) => Math.log10(row[column])).filter(Number.isFinite);
    const [low, high] = [Math.min(...logs) - 0.3, Math.max(...logs)];
    const groups = [...new Set(labels.map((label) => label.split("/")[0]))];
    data.summary.forEach((row, n) => {
      const length = row[column] ? ((Math.log10(row[column]) - low) / (high - low)) * (width - 235) : 0;
      pen.fillStyle = COLOURS[groups.indexOf(row.case.split("/")[0]) % COLOURS.length];
      pen.fillRect(180, 17 * n + 3, length, 12);
      pen.fillStyle = "#1b2430";
      pen.fillText(row.case, 0, 17 * n + 13, 176);
      pen.fillText(show(row[column]), 184 + length, 17 * n + 13);
    });
  }]);
}

add(main, "h1", `relnav campaign: ${data.name}`);
const [{ runs, failed }] = data.summary;
const diverged = data.summary.reduce((sum, row) => sum + row.diverged, 0);
const unmet = data.requirements.filter(({ result }) => result !== "pass");
const grade = unmet.some(({ result }) => result === "fail") ? "bad" : diverged || failed || unmet.length ? "warning" : "good";
const required = data.requirements.length ? `${data.requirements.length - unmet.length} of ${data.requirements.length} limits are met in every run. ` : "";
add(main, "p", `${required}${runs} runs of ${labels.length} cases, scored from ${data.from_s} s. Source: ${SOURCES[data.source]}. ` +
  `${diverged} diverged, and are in every figure. ${failed} seeds failed to run.`, `verdict ${grade}`);
if (data.requirements.length) {
  add(main, "h2", "Requirements");
  add(main, "p", "What was found, and its margin, are those of the worst run.");
  requirements(data.requirements, [
    ["case", (cell, check) => cell.append(check.case)],
    ["runs that pass", (cell, check) => cell.append(`${check.runs_passed} of ${check.runs}`)],
    ["worst seed", (cell, check) => cell.append(show(check.worst_seed))],
  ]);
}

add(main, "h2", "RMS errors");
table(main, ["case", ...PARTS.map(([, title]) => title), "SNEES", "overconfident", "with a pose", "diverged", "recovered"],
  data.summary.map((row) => [row.case, ...PARTS.map(([column]) => row[column]), row.snees, row.overconfident_share, row.coverage, row.diverged, row.recovered]));
add(main, "h2", "The median run");
table(main, ["case", ...PARTS.map(([, title]) => title)],
  data.summary.map((row) => [row.case, ...PARTS.map(([column]) => row[`median_${column}`])]));
add(main, "h2", "RMSE of each state");
add(main, "p", "In m, m/s, rad and rad/s. An error of e in the paper's MRPs is 2e to 4e radians.");
table(main, ["case", ...ERRORS], data.summary.map((row) => [row.case, ...ERRORS.map((name) => row[`rmse_${name}`])]));
const calibrated = Object.keys(data.summary[0]).filter((name) => name.startsWith("z2_") && data.summary.some((row) => row[name] != null)).map((name) => name.slice(3));
if (calibrated.length) {
  add(main, "h2", "Calibration");
  add(main, "p", "The RMSE of each state, and in brackets its mean z², which is 1 where its sigma is true and its error is drawn.");
  table(main, ["state", ...labels], calibrated.map((name) => [name, ...data.summary.map((row) => `${show(row[`rmse_${name}`])} (${show(row[`z2_${name}`])})`)]));
}
if (data.comparisons.length) {
  const parts = ["position", "velocity", "attitude", "rate"];
  add(main, "h2", "Comparisons");
  for (const [kind, words] of [["", "pooled over the runs"], ["median_", "as the median of the runs, which one divergence cannot sway"]]) {
    add(main, "p", `The first's RMSE over the second's, ${words}, with a 95 % bootstrap interval. Under 1, the first is better.`);
    table(main, ["first", "second", ...parts], data.comparisons.map((row) => [row.first, row.second,
      ...parts.map((part) => `${show(row[kind + part])} (${show(row[`${kind}${part}_low`])} to ${show(row[`${kind}${part}_high`])})`)]));
  }
}
const totals = section("Total mean error Ψ, and consistency");
PARTS.forEach(([column, title]) => bars(totals, `Ψ of ${title}`, `psi_${column}`));
bars(totals, "SNEES", "snees");

add(main, "h2", "Two cases in time");
add(main, "p", "Pale lines are single runs, solid ones the mean error, dashed ones the mean 3-sigma bound. Drag to zoom; double-click to go back.");
const choices = [data.comparisons[0]?.first ?? labels[0], data.comparisons[0]?.second ?? labels[labels.length - 1]].map((chosen) => {
  const choice = Object.assign(add(main, "select"), { ariaLabel: "Case", onchange: compare });
  labels.forEach((label) => add(choice, "option", label));
  choice.selectedIndex = labels.indexOf(chosen);
  return choice;
});
const grid = add(main, "div", null, "grid");

function compare() {
  grid.replaceChildren();
  const chosen = choices.map(({ selectedIndex }, n) => ({ label: labels[selectedIndex], colour: COLOURS[n], ...data.traces[labels[selectedIndex]] }));
  const bands = darkBands(chosen[0].t, chosen[0].dark);
  const each = (values) => chosen.map((c) => ({ t: c.t, y: values(c), colour: c.colour, label: c.label }));
  PARTS.forEach(([, title], k) => chart(grid, `RMSE of ${title}`, each((c) => c.rmse[k]), { bands, log: true }));
  chart(grid, "SNEES", each((c) => c.snees), { bands, log: true });
  STATES.forEach(([name, unit, factor], k) => chart(grid, `${name} (${unit})`, chosen.flatMap(({ t, colour, ...c }) => [
    ...c.runs[k].map((y) => ({ t, y: scaled(y, factor), colour: `${colour}30`, unread: true })),
    { t, y: scaled(c.mean[k], factor), sigmas: scaled(c.sigmas[k], factor), colour },
    ...[3, -3].map((n) => ({ t, y: scaled(c.sigmas[k], n * factor), colour, dashed: true, unread: true })),
  ]), { bands }));
  redraw();
}
compare();
