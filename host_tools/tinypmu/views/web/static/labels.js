// Finds room for the grid's labels: clear of markers and of each other, and over as few branches as may be.

import { crosses, overlap } from "./draw.js";

const SIDES = [[1, 0], [-1, 0], [0, -1], [0, 1], [1, -1], [1, 1], [-1, -1], [-1, 1]];

/**
 * `spots` have x, y, radius and the `sizes` of their label, the fullest first; earlier spots choose first.
 * Sets each spot's `label` to a box with the `level` of the size that fitted, or to null.
 */
export function placeLabels(spots, segments, frame, obstacles) {
  const square = ({ x, y, radius }) => ({ x: x - radius, y: y - radius, w: 2 * radius, h: 2 * radius });
  const isInside = ({ x, y, w, h }) => x >= 0 && y >= 0 && x + w <= frame.width && y + h <= frame.height;
  const taken = [...obstacles, ...spots.map(square)];
  for (const spot of spots) {
    spot.label = null;
    for (const [level, { w, h }] of spot.sizes.entries()) {
      const free = SIDES.map(([dx, dy]) => {
        const gap = spot.radius + (dx && dy ? 0.5 : 4);
        return { x: spot.x + dx * (gap + w / 2) - w / 2, y: spot.y + dy * (gap + h / 2) - h / 2, w, h, dx, level };
      }).filter((box) => isInside(box) && !taken.some((other) => overlap(box, other)));
      if (!free.length) continue;
      const costs = free.map((box) => segments.filter((segment) => crosses(box, segment)).length);
      spot.label = free[costs.indexOf(Math.min(...costs))];
      taken.push({ ...spot.label, x: spot.label.x - 3, w: w + 6 });
      break;
    }
  }
}
