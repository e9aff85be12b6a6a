"use strict";
const PAGE = 25, MOST_CHOICES = 40, LONG = 44;

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Sorting, filtering and paging. Without scripts the whole table shows.
function enhanceListing(listing) {
  const heads = [...listing.querySelectorAll("th")], body = listing.querySelector("tbody");
  const names = heads.map(head => head.textContent);
  const rows = [...body.rows].map(element => ({ element, cells: [...element.cells].map(cell => cell.textContent) }));
  const collator = new Intl.Collator("en", { numeric: true });
  const search = make("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter the rows" });
  const back = make("button", {}, "Previous"), on = make("button", {}, "Next"), count = make("span", { role: "status" });
  const menus = [];
  let first = 0;

  function show() {
    const words = search.value.toLowerCase().split(/\s+/);
    const kept = rows.filter(({ cells }) =>
      menus.every(({ menu, at }) => !menu.selectedIndex || cells[at] === menu.value) &&
      words.every(word => !word || cells.some(cell => cell.toLowerCase().includes(word))));
    const page = kept.slice(first, first + PAGE);
    for (const { element, cells } of page) {
      heads.forEach((head, at) => {
        element.cells[at].className = names[at] === "replay" ? "text long replay"
          : head.className + (cells[at].length > LONG ? " long" : "");
      });
    }
    body.replaceChildren(...page.map(row => row.element));
    back.disabled = !first;
    on.disabled = first + PAGE >= kept.length;
    back.hidden = on.hidden = kept.length <= PAGE;
    count.textContent = kept.length ? `Rows ${first + 1} to ${first + page.length} of ${kept.length}` : "No row matches";
  }

  function restart() {
    first = 0;
    show();
  }

  heads.forEach((head, at) => {
    const values = [...new Set(rows.map(row => row.cells[at]))];
    const isLabel = head.className === "text" ? !["message", "replay"].includes(names[at]) : ["n", "horizon", "level"].includes(names[at]);
    if (isLabel && values.length > 1 && values.length <= MOST_CHOICES) {
      const options = values.map(value => new Option(value, value));
      menus.push({ at, menu: make("select", { ariaLabel: names[at], onchange: restart }, new Option(`any ${names[at]}`), ...options) });
    }
    const order = head.className === "text" ? collator.compare : (a, b) => parseFloat(a) - parseFloat(b);
    const sort = () => {
      const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      heads.forEach(other => other.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      // Empty cells go last either way.
      rows.sort(({ cells: a }, { cells: b }) => !a[at] || !b[at] ? !a[at] - !b[at] : sign * order(a[at], b[at]));
      restart();
    };
    head.replaceChildren(make("button", { onclick: sort, title: "Sort" }, names[at]));
  });
  search.oninput = restart;
  back.onclick = () => { first -= PAGE; show(); };
  on.onclick = () => { first += PAGE; show(); };
  listing.querySelector(".scroll").before(make("div", { className: "controls" }, search, ...menus.map(each => each.menu), back, on, count));
  show();
}

function enhance(root) {
  root.querySelectorAll(".listing").forEach(enhanceListing);
}
enhance(document);
