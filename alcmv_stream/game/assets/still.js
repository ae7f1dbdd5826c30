// One frame, given as JSON in the address's fragment, for a screenshot.

import { byId } from "./dom.js";
import { drawScene } from "./scene.js";

const frame = JSON.parse(decodeURIComponent(location.hash.slice(1)));
const draw = () => drawScene(byId("scene"), frame, 0);
addEventListener("resize", draw);
draw();
