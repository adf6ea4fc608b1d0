"""Draw a closed-loop run as the README's animation: python docs/animate.py RUN docs/rendezvous.webp

The craft is the simulator's own, at its true attitude. The view follows the range, and time runs faster far away.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial.transform import Rotation

from relnav_analysis.review.scored_run import ScoredRun
from relnav_analysis.run_folder import STATE, aligned, read_experiment, read_run
from relnav_geometry.raster import rasterise
from relnav_geometry.target import load_target
from relnav_sim_bridge.shape import TrueShape

WIDTH, HEIGHT, SCENE = 720, 400, 460
"""In pixels. The scene is the square on the left, cut to the height."""
FINER = 2
"""It is drawn this many times as large, and then reduced."""
FRAME_MS, LEAST_STEP_S, MOST_STEP_S, STEP_S_PER_M = 70, 2, 110, 0.12
NIGHT, GOLD, WHITE, GREY, BLUE, VIOLET = "#0b0e14", (214, 180, 100), "#ffffff", "#8994a5", "#6cb2ff", "#7a5cb0"
R_SCREEN_LVLH = Rotation.from_euler("x", 20, degrees=True).as_matrix() @ [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]
"""Right, down and into the screen: the track runs to the right, and the Earth is below."""
TO_THE_LAMP = np.array([0.35, -0.55, -0.76])


class Flight:
    def __init__(self, folder):
        run, scenario = read_run(folder), read_experiment(folder)
        self.t = run.estimate["t"]
        self.truth = aligned(run.truth, STATE, self.t)
        self.range_m = np.linalg.norm(self.truth[:, :3], axis=1)
        scored = ScoredRun.of(run)
        self.positions = scored.positions
        flown, guided = scored.flown, scored.guided
        self.delta_v_m_s, self.clearance_m = aligned(flown, ["delta_v_m_s", "true_clearance_m"], self.t).T
        self.stages = guided["stage"][np.searchsorted(guided["t"], self.t).clip(max=len(guided["t"]) - 1)]
        self.is_dark = run.estimate["eclipse"] > 0
        self.shape = TrueShape(scenario, load_target(scenario.target))
        self.chaser_radius_m = scenario.chaser.radius_m

    def rows(self):
        row = 0
        while row < len(self.t):
            yield row
            row += int(np.clip(STEP_S_PER_M * self.range_m[row], LEAST_STEP_S, MOST_STEP_S))


def with_craft(picture, vertices_px, mesh, R_screen_target, brightness):
    nearness = 1 + vertices_px[:, 2].max() - vertices_px[:, 2]
    seen = rasterise(vertices_px[:, :2], nearness, mesh.faces, FINER * SCENE)[0][: FINER * HEIGHT]
    shades = brightness * (0.25 + 0.75 * np.abs(mesh.normals @ R_screen_target.T @ TO_THE_LAMP))
    colours = np.outer(shades, GOLD).astype(np.uint8)[seen]
    picture.paste(Image.fromarray(colours), (0, 0), Image.fromarray(seen >= 0))


def draw_scene(picture, flight, row):
    """The chaser is drawn over the craft if it is the nearer, and under it if not."""
    mesh = flight.shape.at(flight.t[row]).require_mesh()
    path_m = -flight.truth[: row + 1, :3] @ R_SCREEN_LVLH.T
    span_m = 1.25 * flight.range_m[row] + 1.7 * mesh.radius_m
    px_per_m = FINER * HEIGHT / span_m
    middle_m = path_m[-1] * 0.5 * (1 - mesh.radius_m / max(flight.range_m[row], mesh.radius_m))
    origin_px = FINER * np.array([SCENE / 2, HEIGHT / 2, 0]) - px_per_m * middle_m
    path_px, pen = origin_px + px_per_m * path_m, ImageDraw.Draw(picture)

    def circle(centre_px, radius_px, **style):
        pen.ellipse([*(centre_px[:2] - radius_px), *(centre_px[:2] + radius_px)], **style)

    def chaser():
        circle(path_px[-1], max(px_per_m * flight.chaser_radius_m, 3 * FINER), fill=BLUE)

    circle(origin_px, max(px_per_m * mesh.radius_m, 4 * FINER), outline=VIOLET, width=FINER)
    pen.line(path_px[:, :2].clip(-1e5, 1e5).ravel().tolist() * (1 + (not row)), fill=GREY, width=FINER)
    chaser()
    R_screen_target = R_SCREEN_LVLH @ Rotation.from_quat(flight.truth[row, 6:10]).as_matrix()
    vertices_px = origin_px + px_per_m * mesh.vertices @ R_screen_target.T
    with_craft(picture, vertices_px, mesh, R_screen_target, 0.35 if flight.is_dark[row] else 1.0)
    if path_m[-1, 2] < 0:
        chaser()


def length(metres):
    if not np.isfinite(metres):
        return "-"
    return f"{metres:,.0f} m" if metres >= 100 else f"{metres:.1f} m" if metres >= 1 else f"{1e3 * metres:.0f} mm"


def draw_figures(picture, flight, row):
    pen = ImageDraw.Draw(picture)
    pen.rectangle([FINER * SCENE, 0, *picture.size], fill="#151b26")
    figures = {
        "time": f"{flight.t[row]:,.0f} s" + ", eclipse" * bool(flight.is_dark[row]),
        "range": length(flight.range_m[row]),
        "navigation's phase, and its error": (
            f"{flight.positions.phases[row]}, {length(np.linalg.norm(flight.positions.errors_m[row]))}"
        ),
        "guidance": str(flight.stages[row]),
        "clearance": length(flight.clearance_m[row]),
        "delta-v": f"{flight.delta_v_m_s[row]:.1f} m/s",
    }
    for line, (name, value) in enumerate(figures.items()):
        left, top = FINER * (SCENE + 20), FINER * (20 + 62 * line)
        pen.text((left, top), name, GREY, ImageFont.load_default(FINER * 14))
        pen.text((left, top + FINER * 18), value, WHITE, ImageFont.load_default(FINER * 24))
    pen.text((FINER * 12, FINER * (HEIGHT - 26)), "Simulated", GREY, ImageFont.load_default(FINER * 14))


def frame(flight, row):
    picture = Image.new("RGB", (FINER * WIDTH, FINER * HEIGHT), NIGHT)
    draw_scene(picture, flight, row)
    draw_figures(picture, flight, row)
    return picture.reduce(FINER)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    flown = Flight(Path(sys.argv[1]))
    first, *rest = (frame(flown, row) for row in flown.rows())
    first.save(sys.argv[2], save_all=True, append_images=rest, duration=FRAME_MS, loop=0, quality=70)
