// Every view, by its name in the address. The module of the view `x` exports `xView(page, terms)`.
// One with a `tab` is a section, whose key is its place here. One with `under` belongs to that section.

export const VIEWS = new Map([
  ["files", { module: import("./files.js"), tab: "Files" }],
  ["deleted", { module: import("./search.js"), under: "files" }],
  ["search", { module: import("./search.js"), under: "files" }],
  ["timeline", { module: import("./timeline.js"), tab: "Timeline" }],
  ["compare", { module: import("./compare.js"), under: "timeline" }],
  ["conflicts", { module: import("./conflicts.js"), tab: "Conflicts" }],
  ["snapshots", { module: import("./snapshots.js"), tab: "Snapshots" }],
  ["space", { module: import("./space.js"), tab: "Space" }],
]);
