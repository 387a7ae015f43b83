// Pictures and their thumbnails. Only the browser decodes them, from a download's address in an <img>.
// That address has no image type, so the browser goes by the first bytes, and never takes it for SVG or a document.

import { h, icon, put } from "./dom.js";
import { empty } from "./parts.js";
import { refresh } from "./route.js";
import { baseName, number, plain, size } from "./text.js";

const PICTURE_NAME = /\.(png|apng|jpe?g|jfif|gif|webp|avif|bmp|ico)$/i;
const MAX_PICTURE_BYTES = 64 << 20;
const MAX_THUMBNAIL_BYTES = 24 << 20;
const MAX_PIXELS = 120e6;
const THUMBNAIL_PIXELS = 96;
const KEPT_THUMBNAILS = 1000;
// A browser has six connections to the server, and the page's other questions must not wait for one.
const AT_ONCE = 2;

const drawn = new Map(),
  waiting = new Set(),
  sources = new WeakMap();
let loading = 0,
  fetchesThumbnails = false;

export const isPicture = (entry) => entry?.kind === "file" && PICTURE_NAME.test(entry.path);

// The browser decodes a picture only when it is shown, so one that claims to be vast is refused in time.
async function load(address) {
  const image = await new Promise((resolve, reject) => {
    const error = () => reject(new Error("This cannot be shown as a picture. Download it to open it."));
    const element = h("img", { src: address, load: () => resolve(element), error });
  });
  if (image.naturalWidth * image.naturalHeight > MAX_PIXELS)
    throw new Error(`Pictures of over ${MAX_PIXELS / 1e6} megapixels are not shown. Download it to open it.`);
  return image;
}

export function picture(entry, address) {
  if (entry.size_bytes > MAX_PICTURE_BYTES)
    return empty(`Pictures of over ${size(MAX_PICTURE_BYTES)} are not shown. Download it to open it.`);
  const figure = h("figure.picture", {}, empty("Loading…"));
  const show = (image) => {
    image.alt = plain(baseName(entry.path));
    put(figure, image, h("figcaption.muted", {}, `${number(image.naturalWidth)} × ${number(image.naturalHeight)}`));
  };
  load(address).then(show, (error) => put(figure, empty(error.message)));
  return figure;
}

const wantsThumbnails = (page) => fetchesThumbnails || !page.overview.status.lazy;

// A lazy device would fetch each picture whole, so it waits to be asked.
export function thumbnailsButton(page) {
  const click = () => {
    fetchesThumbnails = true;
    refresh();
  };
  return !wantsThumbnails(page) && h("button", { type: "button", click }, "Fetch thumbnails");
}

// The entry's icon. For a picture, a thumbnail takes its place once it has scrolled into view.
export function thumbnail(page, entry, when) {
  if (!isPicture(entry) || entry.size_bytes > MAX_THUMBNAIL_BYTES || !wantsThumbnails(page)) return icon(entry.kind);
  const holder = h("span.thumbnail", {}, icon(entry.kind));
  sources.set(holder, { page, entry, when });
  watcher.observe(holder);
  return holder;
}

const watcher = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) {
    if (isIntersecting) waiting.add(target);
    else waiting.delete(target);
  }
  fillWaiting();
});

function fillWaiting() {
  for (const holder of waiting) {
    if (loading >= AT_ONCE) return;
    waiting.delete(holder);
    watcher.unobserve(holder);
    if (holder.isConnected) fill(holder);
  }
}

async function fill(holder) {
  const { page, entry, when } = sources.get(holder);
  loading += 1;
  try {
    const small = drawn.get(entry.tag) ?? (await shrunk(page, entry, when)),
      canvas = h("canvas", { width: small.width, height: small.height, "aria-hidden": "true" });
    canvas.getContext("2d").drawImage(small, 0, 0);
    put(holder, canvas);
  } catch {
    holder.classList.add("failed"); // It keeps its icon, and its own page says why.
  }
  loading -= 1;
  fillWaiting();
}

// Only the small copy is kept, so a directory of photographs does not fill the browser's memory.
async function shrunk(page, { path }, when) {
  const { sight, download } = await page.ask("look", { path, when }),
    image = await load(download),
    scale = Math.min(THUMBNAIL_PIXELS / Math.max(image.naturalWidth, image.naturalHeight), 1),
    [width, height] = [image.naturalWidth, image.naturalHeight].map((each) => Math.ceil(each * scale)),
    small = h("canvas", { width, height });
  await image.decode();
  Object.assign(small.getContext("2d"), { imageSmoothingQuality: "high" }).drawImage(image, 0, 0, width, height);
  if (drawn.size >= KEPT_THUMBNAILS) drawn.delete(drawn.keys().next().value);
  drawn.set(sight.entry.tag, small);
  return small;
}
