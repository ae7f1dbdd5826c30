// The panel for a clicked position, which gives it as a flag and as TOML for a region.

import { byId, element, frameName, millimetres, placeName } from "./dom.js";

const REGION_RADIUS_MM = 15; // about the spatial resolution of a 24-channel cap

export function showPlace(place, space) {
  const panel = byId("place");
  panel.hidden = !place;
  if (!place) return;
  const centre = place.mni_mm.map((mm) => Math.round(mm));
  const hasRegion = place.region !== "unknown";
  const name = JSON.stringify(hasRegion ? place.region : `near ${centre.join(" ")}`);
  const close = element("button", "", "Close");
  close.addEventListener("click", () => (panel.hidden = true));
  panel.replaceChildren(
    element("div", "line", element("h2", "", hasRegion ? placeName(place) : "Chosen place"), close),
    element("p", "", `${frameName(space)} ${millimetres(centre)} mm`),
    copyableCode("flag", `--region=${centre.join(",")},${REGION_RADIUS_MM}`),
    copyableCode("toml", `[[regions]]\nname = ${name}\nmni_mm = [${centre.join(", ")}]\nradius = ${REGION_RADIUS_MM}`),
  );
}

function copyableCode(kind, text) {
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
