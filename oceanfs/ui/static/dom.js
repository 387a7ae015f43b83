// Builds elements. Nothing here or elsewhere parses markup, so names and contents stay text.

function fill(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(key, value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  add(element, children);
  return element;
}

export function add(element, ...children) {
  for (const child of children.flat(Infinity)) if (child) element.append(child);
}

export function put(element, ...children) {
  element.replaceChildren();
  add(element, children);
}

// Gives an element the children of another, but keeps those that are the same, with their focus and selection.
export function update(element, model) {
  const old = [...element.children];
  const wanted = [...model.children].map((child) => {
    const at = old.findIndex((each) => each.isEqualNode(child));
    return at < 0 ? child : old.splice(at, 1)[0];
  });
  for (const each of old) each.remove();
  wanted.forEach((child, at) => element.children[at] === child || element.insertBefore(child, element.children[at]));
}

// h("a.button.primary", {href}, "text"). A function among the attributes is a listener.
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  return fill(document.createElement(tag), { class: classes.join(" ") || null, ...attributes }, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const ICONS = {
  directory: "M3 6h6l2 2.5h10V19H3z",
  shared: "M9 11a3 3 0 1 0 0-6 3 3 0 0 0 0 6zM3 19c0-6 12-6 12 0M16 11a3 3 0 0 0 0-6M18 14.5c2 .7 3 2.2 3 4.5",
  file: "M6 3h8l4 4v14H6zM14 3v4h4",
  symlink: "M5 19v-5a5 5 0 0 1 5-5h9M15 5l4 4-4 4",
  other: "M12 4l8 8-8 8-8-8z",
  good: "M6 12.5l4 4 8-9",
  caution: "M12 6v8M12 18v.1",
  bad: "M7 7l10 10M17 7L7 17",
};

export function icon(kind) {
  return svg(
    "svg",
    { class: `icon ${kind}`, viewBox: "0 0 24 24", role: "img", "aria-label": kind },
    svg("path", { d: ICONS[kind] }),
  );
}
