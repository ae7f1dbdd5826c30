// The glass brain: three maximum intensity projections of one map, at one zoom.

import { decodeArray } from "./dom.js";
import { Projection } from "./projection.js";

/** The source grid of a `grid` message: `positions` holds x, y, z of each voxel, in mm. */
export function readGrid(message) {
  const positions = decodeArray(message.positions_mm, Float32Array);
  const regionIndex = decodeArray(message.region_index, Uint16Array);
  return {
    positions,
    count: regionIndex.length,
    space: message.space,
    place: (voxel) => ({
      mni_mm: [...positions.subarray(3 * voxel, 3 * voxel + 3)],
      region: message.regions[regionIndex[voxel]],
    }),
  };
}

/** The shaded anatomy of each view, as images that are ready to be drawn. */
export function loadPictures(anatomy) {
  const load = (view) =>
    new Promise((resolve, reject) => {
      const picture = new Image();
      picture.onload = () => resolve(picture);
      picture.onerror = reject;
      picture.src = view.image;
    });
  return Promise.all(anatomy.views.map(load));
}

export class Brain {
  /** Fills `container`. `grid` may be null. `onPick(place, space)` is called for each click. */
  constructor(container, anatomy, pictures, grid, onPick) {
    this.grid = grid;
    this.scene = {};
    this.projections = anatomy.views.map((view, i) => new Projection(view, pictures[i], grid, anatomy.spacing));
    container.replaceChildren(...this.projections.map((projection) => projection.node));
    for (const projection of this.projections) {
      projection.canvas.addEventListener("click", (event) => {
        const voxel = this.#visibleVoxel(projection.voxelsUnder(event), projection.axes);
        const place = voxel === undefined ? null : grid.place(voxel);
        this.picked = place?.mni_mm;
        this.draw(this.scene);
        onPick(place, grid?.space);
      });
    }
  }

  /**
   * @param {object} scene
   * @param {Float32Array} [scene.values] One for each voxel, coloured by `scene.scale`.
   * @param {object[]} [scene.peaks] Each has `mni_mm` and `rank`, and may have a `name` and a `radius_mm`.
   *   Two whose `partner` is the other's `id` are drawn as linked.
   * @param {object[]} [scene.regions] Each has `voxels` and a `colour`, and is outlined.
   * @param {object[]} [scene.links] Each has two positions as its `ends`, and a `strength` from 0 to 1.
   * @param {object[]} [scene.truths] The true sources of a simulation.
   */
  draw(scene) {
    this.scene = scene;
    const zoom = Math.min(...this.projections.map((projection) => projection.largestZoom));
    for (const projection of this.projections) projection.draw(zoom, scene, this.picked);
  }

  /** Of the voxels on a line of sight, the one that gave it its colour, or else the one nearest to the viewer. */
  #visibleVoxel(voxels, [right, up]) {
    const { values, scale } = this.scene;
    const argmax = (measure) => voxels.sort((a, b) => measure(b) - measure(a))[0];
    if (values) {
      const strongest = argmax((voxel) => Math.abs(values[voxel]));
      const isBackground = values[strongest] < scale.threshold;
      if (!isBackground) return strongest;
    }
    const depthAxis = 3 - right - up;
    const towardsViewer = depthAxis === 1 ? -1 : 1; // the coronal view is from behind
    return argmax((voxel) => towardsViewer * this.grid.positions[3 * voxel + depthAxis]);
  }
}
