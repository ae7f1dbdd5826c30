// The place that was clicked, in the forms that the settings take.

import { byId, element, frameName, millimetres } from "./dom.js";

const RADIUS = 15; // mm: about what a cap can tell apart

export function showPlace(place, space) {
  const panel = byId("place");
  panel.hidden = !place;
  if (!place) return;
  const centre = place.mni_mm.map((mm) => Math.round(mm));
  const named = place.region !== "unknown";
  const name = JSON.stringify(named ? place.region : `near ${centre.join(" ")}`);
  const close = element("button", "", "Close");
  close.addEventListener("click", () => (panel.hidden = true));
  panel.replaceChildren(
    element("div", "line", element("h2", "", named ? place.region : "Chosen place"), close),
    element("p", "", `${frameName(space)} ${millimetres(centre)} mm`),
    snippet("flag", `--region=${centre.join(",")},${RADIUS}`),
    snippet("toml", `[[regions]]\nname = ${name}\nmni_mm = [${centre.join(", ")}]\nradius = ${RADIUS}`),
  );
}

function snippet(kind, text) {
  const code = element("pre", kind, text);
  const button = element("button", "", "Copy");
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(code);
    try {
      await navigator.clipboard.writeText(text);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected";
    }
  });
  return element("div", "line", code, button);
}
