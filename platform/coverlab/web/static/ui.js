"use strict";
const pause = () => "live" in document.body.dataset ? 1500 : 3000;

function isInUse(node) {
  const selection = getSelection();
  return node.contains(document.activeElement) || (!selection.isCollapsed && selection.containsNode(node, true));
}

// Make a node like a fresh one. Only what differs is touched, so the focus, the selection and open folds are kept.
function patch(node, fresh) {
  if (!(node instanceof Element)) {
    if (node.data !== fresh.data) node.data = fresh.data;
    return node;
  }
  if (node.matches(".listing")) return node.renew(fresh) ? node : fresh;
  for (const name of new Set([...node.getAttributeNames(), ...fresh.getAttributeNames()])) {
    if (name === "open" || node.getAttribute(name) === fresh.getAttribute(name)) continue;
    if (fresh.hasAttribute(name)) node.setAttribute(name, fresh.getAttribute(name));
    else node.removeAttribute(name);
  }
  const key = child => `${child.nodeName}#${child.id ?? ""}`, spare = new Map();
  for (const child of [...node.childNodes].reverse()) {
    if (!spare.has(key(child))) spare.set(key(child), []);
    spare.get(key(child)).push(child);
  }
  const wanted = [...fresh.childNodes].map(child => {
    const twin = spare.get(key(child))?.pop();
    return twin ? patch(twin, child) : child;
  });
  wanted.forEach((child, at) => {
    // Moving a node would drop its focus, so those in its way are moved instead.
    while (child.parentNode === node && node.childNodes[at] !== child && isInUse(child)) node.childNodes[at].remove();
    if (node.childNodes[at] !== child) node.insertBefore(child, node.childNodes[at] ?? null);
  });
  while (node.childNodes.length > wanted.length) node.lastChild.remove();
  return node;
}

// Fetch the page again, unless it is still current. A slow page is asked for less often.
async function refresh() {
  const began = performance.now();
  try {
    if (!document.hidden) {
      const response = await fetch(location.href, { headers: { "If-None-Match": `"${document.body.dataset.version}"` } });
      if (response.status >= 500) throw new Error(response.statusText);
      if (response.status !== 304) {
        const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
        document.title = fresh.title;
        patch(document.body, fresh.body);
        enhance(document);
      }
      for (const listing of document.querySelectorAll(".listing")) if (listing.waiting) listing.renew(listing.waiting);
      document.getElementById("stale").hidden = true;
    }
  } catch {
    document.getElementById("stale").hidden = false;
  }
  setTimeout(refresh, Math.max(pause(), 2 * (performance.now() - began)));
}
if ("version" in document.body.dataset) setTimeout(refresh, pause());

// After Back a browser shows the forms as they were left, which was with the choices of the next page.
addEventListener("pageshow", ({ persisted }) => persisted && [...document.forms].forEach(form => form.reset()));

// A menu applies at once. But keys go through its values one by one, so they wait for Enter.
let isKeyDown = false;
for (const kind of ["keydown", "keyup", "pointerdown"]) {
  document.addEventListener(kind, ({ key, target }) => {
    isKeyDown = kind === "keydown" && key !== "Enter";
    if (kind === "keydown" && key === "Enter" && target.matches("form select:has(:checked:not([selected]))")) target.form.submit();
  });
}
document.addEventListener("change", ({ target }) => target.matches("form select") && !isKeyDown && target.form.submit());

// A click on the map chooses a place. `frame` has each axis's ends: in the picture, and then in degrees.
document.addEventListener("click", event => {
  if (!event.target.matches("[data-frame]")) return;
  const frame = JSON.parse(event.target.dataset.frame), box = event.target.getBoundingClientRect();
  const degrees = (at, [from, to, least, most]) =>
    (at - from) * (at - to) > 0 ? NaN : least + (most - least) * (at - from) / (to - from);
  const longitude = degrees((event.clientX - box.left) / box.width, frame.x);
  const latitude = degrees((event.clientY - box.top) / box.height, frame.y);
  const form = event.target.closest("form"), query = new URLSearchParams(new FormData(form));
  const isOutside = isNaN(latitude + longitude);
  query.set("latitude", isOutside ? "" : latitude.toFixed(5));
  query.set("longitude", isOutside ? "" : (longitude % 360).toFixed(5));
  if (isOutside) query.set("outside", "1");
  location.assign(`?${query}#map`);
});
