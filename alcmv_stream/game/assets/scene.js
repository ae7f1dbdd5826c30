// Drawing a frame of Starfall, in a picture 960 by 600 that is scaled to fit its canvas.

import { FONT, freshContext } from "./dom.js";

const WIDTH = 960;
const HEIGHT = 600;
const SHORE = 470; // the y of the waterline
const INK = "#ecf0fa";
const FAINT = "#a3add0";
const GOLD = "#ffd060";
const BURST = 0.9; // seconds for which a caught star sparkles
const CUE_TEXTS = { left: "Left hand", right: "Right hand", rest: "Rest" };

/** From half widths off the middle to pixels. */
const toX = (position) => (WIDTH / 2) * (1 + position);

function fillPolygon(context, colour, points) {
  context.beginPath();
  for (const point of points) context.lineTo(...point);
  context.fillStyle = colour;
  context.fill();
}

function drawStar(context, x, y, size, rotation = 0) {
  const corners = Array.from({ length: 10 }, (_, i) => [size * (i % 2 ? 0.45 : 1), rotation + (i * Math.PI) / 5]);
  fillPolygon(context, GOLD, corners.map(([radius, angle]) => [x + radius * Math.sin(angle), y - radius * Math.cos(angle)]));
}

function drawGlow(context, x, y, radius) {
  context.fillStyle = context.createRadialGradient(x, y, 0, x, y, radius);
  context.fillStyle.addColorStop(0, `${GOLD}80`);
  context.fillStyle.addColorStop(1, `${GOLD}00`);
  context.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
}

function drawText(context, text, size, colour, x, y) {
  Object.assign(context, { font: `${size}px ${FONT}`, fillStyle: colour, textAlign: "center" });
  context.fillText(text, x, y, WIDTH - 40);
}

/** `margin` is how far the canvas reaches beyond the picture, to each side and above and below. */
function drawLandscape(context, margin, now) {
  const left = -margin.x;
  const fullWidth = WIDTH + 2 * margin.x;
  // The sky and the water
  for (const [top, bottom, ...colours] of [
    [-margin.y, SHORE, "#0a0e28", "#1a1940", "#4a3a7a"],
    [SHORE, HEIGHT + margin.y, "#242c60", "#161c41", "#080c22"],
  ]) {
    context.fillStyle = context.createLinearGradient(0, top, 0, bottom);
    colours.forEach((colour, i) => context.fillStyle.addColorStop(i / 2, colour));
    context.fillRect(left, top, fullWidth, bottom - top + 1);
  }
  // Fixed stars, placed by a hash so that they are the same in every frame
  for (let i = 1; i <= 130; i++) {
    const [x, y, shade] = [12.9898, 78.233, 37.719].map((seed) => Math.abs(Math.sin(i * seed) * 43758.5) % 1);
    context.fillStyle = `rgb(220 220 245 / ${0.2 + 0.6 * shade})`;
    context.fillRect(left + x * fullWidth, y * (SHORE - 90 + margin.y) - margin.y, 1.5, 1.5);
  }
  // Two ranges of hills
  for (const [height, colour, phase] of [[75, "#282658", 1], [40, "#16183c", 4]]) {
    const xs = Array.from({ length: 161 }, (_, i) => left + (i * fullWidth) / 160);
    const ridge = xs.map((x) => [x, SHORE - height * (0.7 + 0.3 * Math.sin(x / 120 + phase) + 0.15 * Math.sin(x / 47))]);
    fillPolygon(context, colour, [[left, SHORE], ...ridge, [left + fullWidth, SHORE]]);
  }
  // Ripples
  context.fillStyle = "#3a4480";
  for (let i = 0; i < 22; i++) {
    context.fillRect(left + ((i * 197) % fullWidth) + 14 * Math.sin(now + i), SHORE + 10 + ((i * 53) % 60), 46, 1);
  }
}

function drawBoat(context, x, y) {
  drawGlow(context, x, y - 96, 30);
  fillPolygon(context, "#e8e2f0", [[x + 4, y - 86], [x + 4, y - 18], [x + 52, y - 18]]);
  fillPolygon(context, "#b2acd4", [[x - 4, y - 70], [x - 4, y - 18], [x - 40, y - 18]]);
  fillPolygon(context, "#784e3c", [[x - 1.5, y - 92], [x + 1.5, y - 92], [x + 1.5, y - 10], [x - 1.5, y - 10]]);
  fillPolygon(context, "#ce6850", [[x - 68, y - 12], [x + 68, y - 12], [x + 44, y + 12], [x - 44, y + 12]]);
  drawStar(context, x, y - 96, 6);
}

function drawGame(context, frame, now) {
  if (frame.star) {
    const x = toX(frame.star);
    const y = 70 + (SHORE - 110) * frame.fallen;
    drawGlow(context, x, y, 60);
    drawStar(context, x, y, 24, now);
  } else if (frame.burst && frame.clock < BURST && !frame.trouble) {
    for (let i = 0; i < 14; i++) {
      const angle = (i * Math.PI) / 7;
      const radius = 130 * Math.sqrt(frame.clock);
      const x = toX(frame.burst) + radius * Math.sin(angle);
      const y = SHORE - 40 - radius * Math.cos(angle);
      drawStar(context, x, y, 10 * (BURST - frame.clock), angle);
    }
  }
  drawBoat(context, toX(frame.boat), SHORE + 22 + 3 * Math.sin(2 * now));
  // The steering bar and the score
  context.fillStyle = "#283060";
  context.fillRect(WIDTH / 2 - 130, HEIGHT - 60, 260, 8);
  context.fillStyle = frame.sure ? GOLD : FAINT;
  context.fillRect(WIDTH / 2, HEIGHT - 60, 130 * frame.value, 8);
  if (!frame.sure && !frame.trouble) drawText(context, "unsure", 14, FAINT, WIDTH / 2 + 165, HEIGHT - 56);
  drawStar(context, 34, 33, 13);
  drawText(context, `${frame.caught} of ${frame.stars}`, 24, INK, 100, 34);
}

/** A cue stays in the middle: eyes that followed it to one side could be decoded in place of the brain. */
function drawCue(context, frame) {
  const x = WIDTH / 2;
  const y = HEIGHT / 2;
  const side = Math.sign(frame.star);
  if (side) {
    const outline = [[-36, -9], [6, -9], [6, -26], [40, 0], [6, 26], [6, 9], [-36, 9]];
    fillPolygon(context, GOLD, outline.map(([right, down]) => [x + side * right, y + down]));
  } else {
    drawText(context, "+", 48, FAINT, x, y);
  }
  drawText(context, `Cue ${Math.min(frame.stars + 1, frame.rounds)} of ${frame.rounds}`, 18, FAINT, x, 34);
}

/** Without a `frame`, only the landscape is drawn. `now` is in seconds. */
export function drawScene(canvas, frame, now) {
  const { context, width, height } = freshContext(canvas);
  const scale = Math.min(width / WIDTH, height / HEIGHT);
  if (!scale) return;
  const margin = { x: (width / scale - WIDTH) / 2, y: (height / scale - HEIGHT) / 2 };
  context.scale(scale, scale);
  context.translate(margin.x, margin.y);
  drawLandscape(context, margin, frame?.guided ? 0 : now);
  if (!frame) return;
  if (frame.guided) drawCue(context, frame);
  else drawGame(context, frame, now);
  if (frame.trouble) {
    context.fillStyle = "#000a";
    context.fillRect(-margin.x, -margin.y, width / scale, height / scale);
    drawText(context, frame.trouble, 28, INK, WIDTH / 2, 230);
  } else {
    drawText(context, CUE_TEXTS[frame.cue], 40, INK, WIDTH / 2, 230);
  }
}
