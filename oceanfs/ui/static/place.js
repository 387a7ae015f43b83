// Where the reader was in each entry of the browser's history, so that Back and Forward return there.

const places = new Map();
let here = { scroll: 0, pages: new Map() },
  reloading = new Map(),
  isShown = false;

// What a view has been set to, such as its filter. It belongs to the history's entry, and so outlasts a reload.
export const recalled = () => history.state ?? {};
export const remember = (settings) => history.replaceState({ ...recalled(), ...settings }, "");

// Call before a view is drawn, while the last one is still there.
export function changePlace() {
  if (isShown) Object.assign(here, { scroll: scrollY, link: document.activeElement.getAttribute("href") });
  if (recalled().place == null) remember({ place: Math.random() });
  if (!places.has(recalled().place)) places.set(recalled().place, { scroll: 0, pages: new Map() });
  here = places.get(recalled().place);
  reloading = new Map(here.pages);
  isShown = false;
}

// Call once it is drawn. Returns the link by which the reader left it, if any.
export function returnToPlace(view) {
  isShown = true;
  scrollTo(0, here.scroll);
  return [...view.querySelectorAll("a")].find((each) => here.link && each.getAttribute("href") === here.link);
}

// Only the first list with that label is reloaded. A later one has another filter or order, and starts anew.
export function pagesToReload(label) {
  const pages = reloading.get(label) ?? 1;
  reloading.delete(label);
  return pages;
}

export function recordPages(label) {
  const { pages } = here;
  return (count) => pages.set(label, count);
}

history.scrollRestoration = "manual";
