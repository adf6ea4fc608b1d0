// The target's mesh on a canvas, by the painter's algorithm.
const less = (p, q) => p.map((v, k) => v - q[k]);
const dot = (p, q) => p[0] * q[0] + p[1] * q[1] + p[2] * q[2];

function rotate([x, y, z, w], [a, b, c]) {
  const [p, q, r] = [y * c - z * b + w * a, z * a - x * c + w * b, x * b - y * a + w * c];
  return [a + 2 * (y * r - z * q), b + 2 * (z * p - x * r), c + 2 * (x * q - y * p)];
}

function normalOf([a, b, c]) {
  const [p, q] = [less(b, a), less(c, a)];
  const normal = [p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]];
  return normal.map((v) => v / (Math.hypot(...normal) || 1));
}

// Small faces sort into a true order of depth, where long ones would not.
function divided(face, longest) {
  const sides = face.map((corner, k) => Math.hypot(...less(corner, face[(k + 1) % 3])));
  const k = sides.indexOf(Math.max(...sides));
  if (sides[k] <= longest) return [face];
  const [a, b, c] = [0, 1, 2].map((n) => face[(k + n) % 3]);
  const middle = a.map((v, n) => (v + b[n]) / 2);
  return [...divided([a, middle, c], longest), ...divided([middle, b, c], longest)];
}

function seenFrom([yaw, pitch]) {
  return ([x, y, z]) => {
    const [u, depth] = [x * Math.cos(yaw) - y * Math.sin(yaw), x * Math.sin(yaw) + y * Math.cos(yaw)];
    return [u, z * Math.cos(pitch) - depth * Math.sin(pitch), z * Math.sin(pitch) + depth * Math.cos(pitch)];
  };
}

function darkSurface(canvas, height) {
  const [pen, width] = surface(canvas, height);
  pen.fillStyle = "#10151d";
  pen.fillRect(0, 0, width, height);
  return [pen, width];
}

// `colour` is given a face's index, and how squarely its front faces us, from -1 to 1.
function paint(pen, faces, screen, colour) {
  const depths = faces.map(([a, b, c]) => a[2] + b[2] + c[2]);
  for (const k of [...faces.keys()].sort((f, g) => depths[f] - depths[g])) {
    pen.fillStyle = pen.strokeStyle = colour(k, -normalOf(faces[k])[2]); // the screen's axes are left-handed
    pen.beginPath();
    [...faces[k], faces[k][0]].forEach((corner) => pen.lineTo(...screen(corner)));
    pen.fill();
    pen.stroke();
  }
}

function turnable(canvas, eye, update) {
  let last = null;
  canvas.classList.add("turnable");
  canvas.onpointerdown = (event) => (last = event);
  canvas.onpointermove = (event) => {
    if (!event.buttons || !last) return;
    eye[0] -= (event.clientX - last.clientX) / 100;
    eye[1] += (event.clientY - last.clientY) / 100;
    last = event;
    update();
  };
}

function drawTarget(canvas, pose, eye) {
  const [pen, width] = darkSurface(canvas, 260);
  pen.fillStyle = "#c6cdd8";
  if (pose[0] == null) return pen.fillText("no pose", 10, 20);
  const size = Math.max(1e-3, ...[...data.markers, ...data.triangles.flat()].map((p) => Math.hypot(...p)));
  const seen = seenFrom(eye);
  const screen = ([u, v]) => [width / 2 + (u / size) * 150, 130 + (v / size) * 150];
  const placed = (point) => seen(rotate(pose.slice(3), point));
  const faces = data.triangles.flatMap((face) => divided(face.map(placed), size / 8));
  paint(pen, faces, screen, (_, facing) => `hsl(42 45% ${22 + 45 * Math.abs(facing)}%)`);
  pen.fillStyle = "#4ee08a";
  data.markers.map(placed).map(screen).forEach(([x, y]) => pen.fillRect(x - 1.5, y - 1.5, 3, 3));
  ["radial", "along track", "normal"].forEach((label, k) => {
    const [u, v] = seen([0, 1, 2].map((axis) => 28 * (axis === k)));
    pen.strokeStyle = pen.fillStyle = ["#f07a6a", "#6ad08a", "#7ab0f5"][k];
    pen.beginPath();
    pen.moveTo(40, 215);
    pen.lineTo(40 + u, 215 + v);
    pen.stroke();
    pen.fillText(label, 8, 16 + 13 * k); // at the axes' tips, the labels would overlap from some sides
  });
}

// For a face's front and its back, the height of the nearest patch that faces that way.
function heightsOf(face) {
  const [middle, normal] = [face[0].map((v, k) => (v + face[1][k] + face[2][k]) / 3), normalOf(face)];
  return [1, -1].map((side) => {
    let [least, height] = [data.cell_m, null];
    for (const patch of data.residuals) {
      if (side * (normal[0] * patch[3] + normal[1] * patch[4] + normal[2] * patch[5]) < 0.6) continue;
      const apart = less(middle, patch);
      const distance = Math.hypot(...apart) + 4 * Math.abs(dot(apart, normal));
      if (distance < least) [least, height] = [distance, patch[7]];
    }
    return height;
  });
}

function shapeResiduals(parent) {
  const full = data.cell_m / 30;
  const grid = section(null, `Where the clouds found the surface, averaged over the run. Red stands out from the mesh and blue lies below it or is gone, at full colour from ${show(1e3 * full, 2)} mm. Grey was not seen. Drag to turn.`, parent);
  const faces = data.triangles.flatMap((face) => divided(face, data.cell_m));
  const heights = faces.map(heightsOf);
  const corners = data.triangles.flat();
  const middle = [0, 1, 2].map((k) => (Math.min(...corners.map((p) => p[k])) + Math.max(...corners.map((p) => p[k]))) / 2);
  const radius = Math.max(...corners.map((p) => Math.hypot(...less(p, middle))));
  const colour = (k, facing) => {
    const height = heights[k][facing < 0 ? 1 : 0];
    const light = 0.65 + 0.35 * Math.abs(facing);
    if (height == null) return `hsl(0 0% ${35 * light}%)`;
    const share = Math.min(Math.abs(height) / full, 1);
    return `hsl(${height > 0 ? 5 : 215} ${95 * share}% ${(92 - 40 * share) * light}%)`;
  };
  for (const [title, eye] of [["From one side", [0.3, -0.5]], ["From the other", [0.3, Math.PI - 0.5]]]) {
    const figure = add(grid, "figure");
    add(figure, "figcaption", title);
    const canvas = add(figure, "canvas", null, "residuals");
    const update = () => {
      const [pen, width] = darkSurface(canvas, 260);
      const [seen, scale] = [seenFrom(eye), Math.min(width, 440) / 2 / radius];
      const screen = ([u, v]) => [width / 2 + u * scale, 130 + v * scale];
      paint(pen, faces.map((face) => face.map((corner) => seen(less(corner, middle)))), screen, colour);
    };
    turnable(canvas, eye, update);
    time.charts.push([canvas, update]);
  }
}
