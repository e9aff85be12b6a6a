"use strict";
const LEAST_PAUSE = 1500;
const parts = root => [...root.querySelectorAll("[data-part]")];
// What the server last sent for each part, and the parts whose tables or folds the reader has used.
const sent = new Map(), used = new Set();
for (const kind of ["input", "click"]) {
  document.addEventListener(kind, ({ target }) => {
    if (target.closest(".listing :is(input, select, button), summary")) used.add(target.closest("[data-part]")?.id);
  });
}

// Fetch the page again, and replace the parts that have changed. A slow page is asked for less often.
async function refresh() {
  const began = performance.now();
  let isLive = true;
  if (!document.hidden) {
    try {
      const response = await fetch(location.href);
      if (response.status >= 500) throw new Error(response.statusText);
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
      const ids = root => parts(root).map(part => part.id).join();
      if (ids(fresh) !== ids(document)) return location.reload();
      isLive = "live" in fresh.body.dataset;
      for (const part of parts(fresh)) {
        const old = document.getElementById(part.id), html = part.innerHTML;
        const isTyping = old.contains(document.activeElement) && document.activeElement.matches("input, select");
        if (html !== sent.get(part.id) && !(isLive && (used.has(part.id) || isTyping))) {
          sent.set(part.id, html);
          // Pictures are decoded first, so that the page does not jump.
          await Promise.allSettled([...document.adoptNode(part).querySelectorAll("img")].map(image => image.decode()));
          old.replaceWith(part);
          enhance(part);
        }
      }
      document.getElementById("stale").hidden = true;
    } catch {
      document.getElementById("stale").hidden = false;
    }
  }
  if (isLive) setTimeout(refresh, Math.max(LEAST_PAUSE, 2 * (performance.now() - began)));
}
if ("live" in document.body.dataset) setTimeout(refresh, LEAST_PAUSE);

document.addEventListener("change", ({ target }) => target.matches("form select") && target.form.submit());

// A click on the map chooses a place. `frame` has each axis's ends: in the picture, and then in degrees.
document.addEventListener("click", event => {
  if (!event.target.matches("[data-frame]")) return;
  const frame = JSON.parse(event.target.dataset.frame), box = event.target.getBoundingClientRect();
  const degrees = (at, [from, to, least, most]) => (least + (most - least) * (at - from) / (to - from)).toFixed(4);
  const form = event.target.closest("form");
  form.elements.longitude.value = degrees((event.clientX - box.left) / box.width, frame.x);
  form.elements.latitude.value = degrees((event.clientY - box.top) / box.height, frame.y);
  form.submit();
});
