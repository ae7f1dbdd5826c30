// A maximum intensity projection: each cell shows the value of largest magnitude on its line of sight.

const PIXELS_PER_CELL = 4;
const BORDER_CELLS = 3; // around the grid
const OUTLINE_LEVEL = 0.4; // of a region's smoothed mask, against its highest value
// Of a square between four cells, clockwise from the top left: cells to the right, and down
const SQUARE_CORNERS = [
  [0, 0],
  [1, 0],
  [1, 1],
  [0, 1],
];

// Catmull-Rom weights of four neighbouring cells: smooth, yet through every cell's own value.
const SPLINE_WEIGHTS = Array.from({ length: PIXELS_PER_CELL }, (_, step) => {
  const t = step / PIXELS_PER_CELL;
  return [-t + 2 * t * t - t ** 3, 2 - 5 * t * t + 3 * t ** 3, t + 4 * t * t - 3 * t ** 3, t ** 3 - t * t].map(
    (weight) => weight / 2,
  );
});

export class Raster {
  /** `positions` holds x, y, z of each voxel; `axes` are those that run to the right and upward. */
  constructor(positions, [right, up], spacing) {
    const nVoxels = positions.length / 3;
    let left = Infinity;
    let top = -Infinity;
    for (let voxel = 0; voxel < nVoxels; voxel++) {
      left = Math.min(left, positions[3 * voxel + right] - BORDER_CELLS * spacing);
      top = Math.max(top, positions[3 * voxel + up] + BORDER_CELLS * spacing);
    }
    const cellIndices = (axis, origin) =>
      Int32Array.from({ length: nVoxels }, (_, v) => Math.round(Math.abs(positions[3 * v + axis] - origin) / spacing));
    const columnOf = cellIndices(right, left);
    const rowOf = cellIndices(up, top);
    const [columns, rows] = [columnOf, rowOf].map((all) => all.reduce((a, b) => Math.max(a, b)) + BORDER_CELLS + 1);
    Object.assign(this, { spacing, left, top, columns, rows });
    this.cellOf = columnOf.map((column, voxel) => rowOf[voxel] * columns + column);
    this.sourceCell = this.#nearestFilled();
    this.cells = new Float32Array(columns * rows);
    this.canvas = document.createElement("canvas");
    this.canvas.width = (columns - 3) * PIXELS_PER_CELL;
    this.canvas.height = (rows - 3) * PIXELS_PER_CELL;
    this.image = new ImageData(this.canvas.width, this.canvas.height);
    this.upsampledRows = new Float32Array(this.canvas.width * rows);
  }

  /** The painted picture's left and top edges, width and height, in mm. */
  get bounds() {
    const pixel = this.spacing / PIXELS_PER_CELL;
    const inset = this.spacing - pixel / 2;
    return [this.left + inset, this.top - inset, this.canvas.width * pixel, this.canvas.height * pixel];
  }

  /** The voxels on the line of sight through a point, or through the nearest point that has any. */
  voxelsAt(across, upward) {
    const column = Math.round((across - this.left) / this.spacing);
    const row = Math.round((this.top - upward) / this.spacing);
    if (column < 0 || column >= this.columns || row < 0 || row >= this.rows) return [];
    const cell = this.sourceCell[row * this.columns + column];
    return [...this.cellOf.keys()].filter((voxel) => this.cellOf[voxel] === cell);
  }

  /** The outline of these voxels' projection, as a path in mm: marching squares on their smoothed mask. */
  outline(voxels) {
    const { columns, rows, spacing } = this;
    let mask = new Float32Array(columns * rows);
    for (const voxel of voxels) mask[this.cellOf[voxel]] = 1;
    for (const step of [1, columns]) {
      mask = mask.map((value, cell, all) => (value + (all[cell - step] ?? 0) + (all[cell + step] ?? 0)) / 3);
    }
    const level = OUTLINE_LEVEL * mask.reduce((a, b) => Math.max(a, b));
    const path = new Path2D();
    for (let row = 0; row < rows - 1; row++) {
      for (let column = 0; column < columns - 1; column++) {
        const heights = SQUARE_CORNERS.map(([right, down]) => mask[(row + down) * columns + column + right] - level);
        let nCrossings = 0;
        SQUARE_CORNERS.forEach((from, corner) => {
          const next = (corner + 1) % 4;
          if (heights[corner] > 0 === heights[next] > 0) return;
          const share = heights[corner] / (heights[corner] - heights[next]);
          const [right, down] = from.map((value, axis) => value + share * (SQUARE_CORNERS[next][axis] - value));
          const point = [this.left + (column + right) * spacing, this.top - (row + down) * spacing];
          path[nCrossings++ % 2 ? "lineTo" : "moveTo"](...point);
        });
      }
    }
    return path;
  }

  /** Project one value per voxel, upsample along rows and then columns, and colour it. Gives a reused canvas. */
  paint(values, { low, high, table }) {
    const { cells, cellOf, sourceCell, upsampledRows, columns, rows } = this;
    const { width, height, data } = this.image;
    cells.fill(0);
    for (let voxel = 0; voxel < cellOf.length; voxel++) {
      if (Math.abs(values[voxel]) > Math.abs(cells[cellOf[voxel]])) cells[cellOf[voxel]] = values[voxel];
    }
    for (let cell = 0; cell < cells.length; cell++) if (sourceCell[cell] >= 0) cells[cell] = cells[sourceCell[cell]];
    for (let row = 0; row < rows; row++) {
      for (let x = 0; x < width; x++) {
        upsampledRows[row * width + x] = interpolateClamped(
          cells,
          row * columns + Math.floor(x / PIXELS_PER_CELL),
          1,
          SPLINE_WEIGHTS[x % PIXELS_PER_CELL],
        );
      }
    }
    const pixels = new Uint32Array(data.buffer);
    const colours = new Uint32Array(table.buffer);
    for (let y = 0; y < height; y++) {
      for (let x = 0; x < width; x++) {
        const value = interpolateClamped(
          upsampledRows,
          Math.floor(y / PIXELS_PER_CELL) * width + x,
          width,
          SPLINE_WEIGHTS[y % PIXELS_PER_CELL],
        );
        const level = Math.floor((255 * (value - low)) / (high - low));
        pixels[y * width + x] = colours[Math.min(Math.max(level, 0), 255)];
      }
    }
    this.canvas.getContext("2d").putImageData(this.image, 0, 0);
    return this.canvas;
  }

  /** For each cell, the cell whose value it shows: itself if it holds voxels, else one close by, else -1. */
  #nearestFilled() {
    let found = new Int32Array(this.columns * this.rows).fill(-1);
    for (const cell of this.cellOf) found[cell] = cell;
    for (let ring = 1; ring < BORDER_CELLS; ring++) {
      const before = found;
      const neighbours = (cell) => [0, -1, 1, -this.columns, this.columns].map((step) => before[cell + step]);
      found = before.map((_, cell) => neighbours(cell).find((source) => source >= 0) ?? -1);
    }
    return found;
  }
}

/** A value between the middle two of four samples. It never overshoots them, so no colour is invented. */
function interpolateClamped(samples, first, stride, weights) {
  const a = samples[first];
  const b = samples[first + stride];
  const c = samples[first + 2 * stride];
  const d = samples[first + 3 * stride];
  const value = weights[0] * a + weights[1] * b + weights[2] * c + weights[3] * d;
  return Math.min(Math.max(value, Math.min(b, c)), Math.max(b, c));
}
