// Where the page is, as the address's fragment, so that Back, reloading and bookmarks work.

// A byte that is not UTF-8 is a lone surrogate, which encodeURIComponent refuses.
function encode(text) {
  const one = (part, at) => (at % 2 ? `%u${part.charCodeAt(0).toString(16)}` : encodeURIComponent(part));
  return text
    .split(/(\p{Cs})/u)
    .map(one)
    .join("")
    .replaceAll("%2F", "/");
}

function decode(text) {
  const one = (part, at) => (at % 2 ? String.fromCharCode(parseInt(part, 16)) : decodeURIComponent(part));
  try {
    return text
      .split(/%u([0-9a-f]{4})/)
      .map(one)
      .join("");
  } catch {
    return text;
  }
}

export function link(view, terms = {}) {
  const given = Object.entries(terms).filter(([, value]) => value != null && value !== "");
  return `#${[view, ...given.map(([key, value]) => `${key}=${encode(String(value))}`)].join("&")}`;
}

// The folder is in the query, so going to another loads the page anew, and nothing of one is left to act on the other.
const query = new URLSearchParams(location.search);
export const TOKEN = query.get("token") ?? "";
export const FOLDER = query.get("folder") ?? "";
export const linkIn = (folder, view, terms) => `/?${new URLSearchParams({ folder, token: TOKEN })}${link(view, terms)}`;

export function current() {
  const [view, ...pairs] = location.hash.slice(1).split("&");
  const terms = pairs.map((pair) => pair.split(/=(.*)/s)).map(([key, value = ""]) => [key, decode(value)]);
  return { view: view || "status", terms: Object.fromEntries(terms) };
}

export const refresh = () => dispatchEvent(new Event("refresh"));

export function go(view, terms) {
  if (location.hash === link(view, terms)) refresh();
  else location.hash = link(view, terms);
}
