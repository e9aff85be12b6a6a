"use strict";
const PAGE = 25, MOST_CHOICES = 40, MOST_SERIES = 1000, LONG = 44;

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// A form of a text in which case, accents and the way that letters are encoded make no difference.
const folded = text => text.normalize("NFKD").toLowerCase().toUpperCase().replace(/[\u0300-\u036f]/g, "");
const headsOf = listing => [...listing.querySelectorAll("th")];
const rowsOf = listing => [...listing.querySelector("tbody").rows].map(element =>
  ({ element, cells: [...element.cells].map(cell => cell.textContent) }));

// Sorting, filtering and paging. Without scripts the whole table shows.
function enhanceListing(listing) {
  const heads = headsOf(listing), body = listing.querySelector("tbody");
  const names = heads.map(head => head.textContent);
  const collator = new Intl.Collator("en", { numeric: true });
  const search = make("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter the rows", autocomplete: "off" });
  const back = make("button", {}, "Previous"), on = make("button", {}, "Next"), count = make("span", { role: "status" });
  const menus = [];
  let rows, source, first = 0, order = () => 0;

  function show() {
    const words = folded(search.value).split(/\s+/);
    const kept = rows.filter(({ cells }) =>
      menus.every(({ menu, at }) => !menu.selectedIndex || cells[at] === menu.value) &&
      words.every(word => !word || cells.some(cell => folded(cell).includes(word)))).sort(order);
    if (first >= kept.length) first = 0;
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

  // Take the rows of a table with these columns. The order, the filters and the page stay.
  function take(table) {
    source = table.textContent;
    rows = rowsOf(table);
    for (const { menu, at } of menus) {
      const values = new Set(rows.map(row => row.cells[at]));
      if (values.size < 2 || values.size > (names[at] === "series" ? MOST_SERIES : MOST_CHOICES)) continue;
      for (const option of [...menu.options].slice(1)) values.delete(option.value);
      menu.append(...[...values].map(value => new Option(`${names[at]} = ${value}`, value)));
      if (!menu.parentNode) back.before(menu);
    }
    show();
  }

  // The served page passes each newer form of the table. It must be replaced if this gives false.
  // While text in the table is selected, the newer one is left `waiting`.
  listing.renew = fresh => {
    if (headsOf(fresh).map(head => head.textContent).join() !== names.join()) return false;
    const selection = getSelection();
    listing.waiting = !selection.isCollapsed && selection.containsNode(body, true) ? fresh : null;
    if (!listing.waiting && fresh.textContent !== source) {
      listing.querySelector(".caption")?.replaceChildren(fresh.querySelector(".caption")?.textContent ?? "");
      take(fresh);
    }
    return true;
  };

  heads.forEach((head, at) => {
    const isLabel = head.className === "text" ? !["message", "replay"].includes(names[at]) : ["n", "horizon", "level"].includes(names[at]);
    if (isLabel) {
      const properties = { ariaLabel: names[at], onchange: restart, autocomplete: "off" };
      menus.push({ at, menu: make("select", properties, new Option(`any ${names[at]}`)) });
    }
    const compare = head.className === "text" ? collator.compare : (a, b) => parseFloat(a) - parseFloat(b);
    const sort = () => {
      const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      heads.forEach(other => other.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      // Empty cells go last either way.
      order = ({ cells: a }, { cells: b }) => !a[at] || !b[at] ? !a[at] - !b[at] : sign * compare(a[at], b[at]);
      restart();
    };
    head.replaceChildren(make("button", { onclick: sort, title: "Sort" }, names[at]));
  });
  search.oninput = restart;
  back.onclick = () => { first -= PAGE; show(); };
  on.onclick = () => { first += PAGE; show(); };
  const controls = make("div", { className: "controls" }, search, back, on, count);
  take(listing);
  listing.querySelector(".scroll").before(controls);
}

function enhance(root) {
  for (const listing of root.querySelectorAll(".listing")) if (!listing.renew) enhanceListing(listing);
}
enhance(document);
