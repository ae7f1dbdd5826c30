// A map flattened along one axis: each cell shows the largest value on its line of sight.

const FINE = 4; // pixels per cell
const BORDER = 3; // cells around the grid

// Catmull-Rom weights of four neighbouring cells: smooth, yet through every cell's own value.
const WEIGHTS = Array.from({ length: FINE }, (_, step) => {
  const t = step / FINE;
  return [-t + 2 * t * t - t ** 3, 2 - 5 * t * t + 3 * t ** 3, t + 4 * t * t - 3 * t ** 3, t ** 3 - t * t].map(
    (weight) => weight / 2,
  );
});

export class Raster {
  /** `positions` holds x, y, z of each voxel; `axes` are those that run to the right and upward. */
  constructor(positions, [right, up], spacing) {
    const count = positions.length / 3;
    let [left, top] = [Infinity, -Infinity];
    for (let voxel = 0; voxel < count; voxel++) {
      left = Math.min(left, positions[3 * voxel + right] - BORDER * spacing);
      top = Math.max(top, positions[3 * voxel + up] + BORDER * spacing);
    }
    const along = (axis, origin) =>
      Int32Array.from({ length: count }, (_, v) => Math.round(Math.abs(positions[3 * v + axis] - origin) / spacing));
    const [columnOf, rowOf] = [along(right, left), along(up, top)];
    const [columns, rows] = [columnOf, rowOf].map((all) => all.reduce((a, b) => Math.max(a, b)) + BORDER + 1);
    Object.assign(this, { spacing, left, top, columns, rows });
    this.cellOf = columnOf.map((column, voxel) => rowOf[voxel] * columns + column);
    this.standIn = this.#nearestFilled();
    this.cells = new Float32Array(columns * rows);
    this.canvas = document.createElement("canvas");
    this.canvas.width = (columns - 3) * FINE;
    this.canvas.height = (rows - 3) * FINE;
    this.image = new ImageData(this.canvas.width, this.canvas.height);
    this.stretched = new Float32Array(this.canvas.width * rows);
  }

  /** The painted picture's left and top edges, width and height, in mm. */
  get bounds() {
    const pixel = this.spacing / FINE;
    const inset = this.spacing - pixel / 2;
    return [this.left + inset, this.top - inset, this.canvas.width * pixel, this.canvas.height * pixel];
  }

  /** The voxels on the line of sight through a point, or through the nearest point that has any. */
  voxelsAt(across, upward) {
    const column = Math.round((across - this.left) / this.spacing);
    const row = Math.round((this.top - upward) / this.spacing);
    if (column < 0 || column >= this.columns || row < 0 || row >= this.rows) return [];
    const cell = this.standIn[row * this.columns + column];
    return [...this.cellOf.keys()].filter((voxel) => this.cellOf[voxel] === cell);
  }

  paint(values, { low, high, table }) {
    const { cells, cellOf, standIn, stretched, columns, rows } = this;
    const { width, height, data } = this.image;
    cells.fill(0);
    for (let voxel = 0; voxel < cellOf.length; voxel++) {
      if (Math.abs(values[voxel]) > Math.abs(cells[cellOf[voxel]])) cells[cellOf[voxel]] = values[voxel];
    }
    for (let cell = 0; cell < cells.length; cell++) if (standIn[cell] >= 0) cells[cell] = cells[standIn[cell]];
    for (let row = 0; row < rows; row++) {
      for (let x = 0; x < width; x++) {
        stretched[row * width + x] = between(cells, row * columns + Math.floor(x / FINE), 1, WEIGHTS[x % FINE]);
      }
    }
    const [pixels, colours] = [new Uint32Array(data.buffer), new Uint32Array(table.buffer)];
    for (let y = 0; y < height; y++) {
      for (let x = 0; x < width; x++) {
        const value = between(stretched, Math.floor(y / FINE) * width + x, width, WEIGHTS[y % FINE]);
        pixels[y * width + x] = colours[Math.min(Math.max(Math.floor((255 * (value - low)) / (high - low)), 0), 255)];
      }
    }
    this.canvas.getContext("2d").putImageData(this.image, 0, 0);
    return this.canvas;
  }

  /** For each cell, the cell whose value it shows: itself if it holds voxels, else one close by, else -1. */
  #nearestFilled() {
    let found = new Int32Array(this.columns * this.rows).fill(-1);
    for (const cell of this.cellOf) found[cell] = cell;
    for (let ring = 1; ring < BORDER; ring++) {
      const before = found;
      found = before.map(
        (_, cell) => [0, -1, 1, -this.columns, this.columns].map((step) => before[cell + step]).find((c) => c >= 0) ?? -1,
      );
    }
    return found;
  }
}

/** A value between the middle two of four samples. It never overshoots them, so no colour is invented. */
function between(samples, first, stride, weights) {
  const b = samples[first + stride];
  const c = samples[first + 2 * stride];
  const value = weights[0] * samples[first] + weights[1] * b + weights[2] * c + weights[3] * samples[first + 3 * stride];
  return Math.min(Math.max(value, Math.min(b, c)), Math.max(b, c));
}
