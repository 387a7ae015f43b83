// Shows the view that the address names, and keeps the status fresh.

import { add, h, put, update } from "./dom.js";
import { nesting, sharedAt } from "./nesting.js";
import { empty, problem } from "./parts.js";
import { changePlace, returnToPlace } from "./place.js";
import { current, linkIn, refresh } from "./route.js";
import { searchBox } from "./search.js";
import { ask } from "./server.js";
import { sharedNotice } from "./sharing.js";
import { statusView, verdictView } from "./status.js";
import { followFolders } from "./switcher.js";
import { name, number, plain, sentence } from "./text.js";
import { VIEWS } from "./views.js";

const POLL_MS = 2000;
const PATIENCE_MS = 4000;
const main = document.querySelector("main"),
  element = (id) => document.getElementById(id);
let leaving = new AbortController(),
  shownState = null;

function addTabs() {
  const sections = [...VIEWS].filter(([, { tab }]) => tab);
  add(
    document.querySelector("nav"),
    sections.map(([view, { tab }], at) => h("a", { href: `#${view}`, "aria-keyshortcuts": at + 2 }, tab)),
  );
  add(document.querySelector('nav [href="#conflicts"]'), h("span.count", { id: "conflict-count", hidden: true }));
  put(element("last-key"), String(sections.length + 1));
}

function markStale(cause) {
  put(element("lost"), sentence(cause), " What is below may be out of date.");
  element("lost").hidden = false;
  element("device").title = "Out of date";
  document.body.classList.add("stale");
  const verdict = main.querySelector(".verdict");
  if (!verdict) return;
  verdict.replaceWith(verdictView({ level: "caution", title: "Out of date", detail: cause }));
  shownState = null;
}

// A frozen daemon gives no error. The question stays open, so the page recovers as soon as the daemon does.
async function overview(signal) {
  const impatience = setTimeout(markStale, PATIENCE_MS, "The daemon does not answer; run `oceanfs-ctl doctor`."),
    report = await ask("overview", {}, signal).finally(() => clearTimeout(impatience)),
    { status } = report.overview;
  Object.assign(nesting, report.sharing);
  put(element("device"), h(`span.light.${report.verdict.level}`), name(status.device));
  element("device").title = report.verdict.title;
  element("conflict-count").textContent = number(status.conflicts);
  element("conflict-count").hidden = !status.conflicts;
  for (const tab of document.querySelectorAll("nav a"))
    tab.hidden = status.role === "storage" && tab.hash !== "#status";
  document.querySelector("footer").hidden = status.role === "storage";
  document.title = `${plain(status.device)} · OceanFS`;
  element("lost").hidden = true;
  document.body.classList.remove("stale");
  return report;
}

// What a view would have to be drawn again for. Null for one that shows only the past.
function stateOf(report, statusShown) {
  const { view, terms } = current(),
    { status } = report.overview;
  if (statusShown) return statusShown.textContent;
  if (view === "conflicts") return status.conflicts;
  return terms.at || terms.from || terms.new ? null : status.last_update + (status.own_pending ? "" : status.vguid);
}

const statusFor = async (report) => !VIEWS.has(current().view) && h("div", {}, await statusView(report));

async function draw(signal) {
  const { view, terms } = current(),
    report = await overview(signal),
    status = await statusFor(report);
  if (signal.aborted) return null;
  shownState = stateOf(report, status);
  if (status) return [...status.children];
  if (report.overview.status.role === "storage")
    return empty("This is a storage device, which has no key and sees no files.");
  const shared = sharedAt(terms.path);
  if (shared && view === "files" && terms.at == null) {
    location.replace(linkIn(shared.folder, "files", { path: shared.path }));
    return new Promise(() => {}); // The view stays busy until the other folder's has taken its place.
  }
  const drawView = (await VIEWS.get(view).module)[`${view}View`];
  const page = { overview: report.overview, ask: (question, given) => ask(question, given, signal) };
  return [sharedNotice(terms.path), await drawView(page, terms)];
}

async function show() {
  changePlace();
  leaving.abort();
  const { signal } = (leaving = new AbortController()),
    { view } = current();
  const section = VIEWS.has(view) ? (VIEWS.get(view).under ?? view) : "status";
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#${section}` ? "page" : null;
  main.ariaBusy = "true";
  const children = await draw(signal).catch(problem);
  if (signal.aborted) return;
  const wasSliding = document.activeElement.type === "range";
  put(main, children);
  main.ariaBusy = "false";
  element("newer").hidden = true;
  const followed = returnToPlace(main);
  ((wasSliding && main.querySelector("[type=range]")) || followed || main).focus({ preventScroll: true });
}

// Only the status is redrawn unasked. Anything else would move under the reader's hand.
async function poll() {
  try {
    if (document.hidden) return;
    const { signal } = leaving,
      report = await overview(null),
      status = await statusFor(report),
      state = stateOf(report, status);
    if (signal.aborted || main.ariaBusy === "true" || state === shownState) return;
    if (status) update(main, status);
    else element("newer").hidden = false;
    shownState = state;
  } catch (error) {
    markStale(error.message);
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

addEventListener("keydown", (event) => {
  const isTyping = event.target.matches("input:not([type=range])") || document.querySelector("dialog");
  if (isTyping || event.metaKey || ((event.ctrlKey || event.altKey) && !event.getModifierState("AltGraph"))) return;
  const target = [...document.querySelectorAll("[aria-keyshortcuts]")].find(
    (each) => each.ariaKeyShortcuts === event.key,
  );
  if (!target || target.hidden) return;
  event.preventDefault();
  if (target.matches("input")) target.focus();
  else target.click();
});
addEventListener("hashchange", show);
addEventListener("refresh", show);
element("newer").addEventListener("click", refresh);
addTabs();
element("device").before(searchBox());
followFolders();
await show();
setTimeout(poll, POLL_MS);
