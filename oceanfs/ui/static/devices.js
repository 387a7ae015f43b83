// The devices as a picture: the voters' weights, and the tree that hangs from them.

import { h, svg } from "./dom.js";
import { inviteButton, keyButton, removeButton, unlessAdmin } from "./membership.js";
import { nesting } from "./nesting.js";
import { ago, counted, moment, name, percent, plain } from "./text.js";

const WIDTH = 224,
  HEIGHT = 54,
  COLUMN = 264,
  ROW = 64,
  MARGIN = 10,
  HEADING = 24,
  NAME_LENGTH = 17;
const MIN_SCALE = 0.85;

export function devices({ status, heard }) {
  const refusal = unlessAdmin(status),
    isNested = nesting.above.length > 0;
  return h(
    "section.card.devices",
    {},
    table(status, new Map(heard.map((each) => [each.name, new Date(each.time)]))),
    isNested
      ? h("p.muted", {}, "Your own devices join and leave with the folder that this one is in.")
      : h("div.row.actions", {}, inviteButton(status), keyButton(status), refusal && h("span.muted", {}, refusal)),
    status.members.length > 1 && weights(status),
    status.members.some((each) => !each.weight) && h("div.scroll", { tabindex: 0 }, tree(status)),
  );
}

// Of two devices, one has a little more than half, which rounding hides.
const decidesAlone = (member, status) => member.weight > (status.byzantine ? 2 / 3 : 1 / 2);

function rule(status) {
  const decider = status.members.find((each) => decidesAlone(each, status));
  if (decider) return [name(decider.name), " has the deciding vote, so changes commit whenever it is connected."];
  return `Changes commit while the connected devices have more than ${status.byzantine ? "two thirds" : "half"} of the vote.`;
}

function weights(status) {
  const voters = status.members.filter((each) => each.weight > 0).sort((a, b) => b.connected - a.connected);
  const parts = voters.map((each) => {
    const part = h(
      `span.${each.connected ? "here" : "away"}`,
      { title: `${plain(each.name)}: ${percent(each.weight)}` },
      name(each.name),
    );
    part.style.width = `${each.weight * 100}%`;
    return part;
  });
  return [
    h("p.muted", {}, rule(status)),
    h(`div.weights.${status.byzantine ? "two-thirds" : "half"}`, { "aria-hidden": "true" }, parts),
  ];
}

// Each member names its own parent, so what they say need not fit together, and may even be a loop.
function layOut(members) {
  const children = new Map(members.map((each) => [each.name, []])),
    places = new Map();
  for (const each of members) if (!each.weight) children.get(each.parent)?.push(each);
  let rows = 0,
    top = HEADING + MARGIN;
  function place(member, depth, parent) {
    const spot = { member, parent, x: MARGIN + depth * COLUMN, y: top + rows * ROW },
      before = rows;
    places.set(member.name, spot);
    for (const child of children.get(member.name)) if (!places.has(child.name)) place(child, depth + 1, spot);
    if (rows === before) rows += 1;
  }
  for (const voter of members) if (voter.weight) place(voter, 0, null);
  const votersEnd = top + rows * ROW;
  const loose = members
    .filter((each) => !places.has(each.name))
    .sort((a, b) => (a.parent != null) - (b.parent != null));
  if (loose.length) top += HEADING + MARGIN;
  for (const each of loose) if (!places.has(each.name)) place(each, 0, null);
  return { spots: [...places.values()], votersEnd, hasLoose: loose.length > 0, height: top + rows * ROW };
}

function tree(status) {
  const { spots, votersEnd, hasLoose, height } = layOut(status.members);
  const width = Math.max(...spots.map((each) => each.x)) + WIDTH + MARGIN;
  const edge = ({ parent, x, y }) => {
    const start = parent.x + WIDTH,
      middle = (start + x) / 2;
    return svg("path", {
      class: "edge",
      d: `M${start} ${parent.y + HEIGHT / 2}C${middle} ${parent.y + HEIGHT / 2} ${middle} ${y + HEIGHT / 2} ${x} ${y + HEIGHT / 2}`,
    });
  };
  const heading = (x, y, words) => svg("text", { class: "heading", x, y }, words);
  const picture = svg(
    "svg",
    {
      class: "tree",
      width,
      viewBox: `0 0 ${width} ${height}`,
      role: "img",
      "aria-label": "The tree of devices. The table above has the same.",
    },
    svg("rect", { class: "band", width: WIDTH + 2 * MARGIN, height: votersEnd, rx: 12 }),
    heading(MARGIN + 4, HEADING - 2, "Voters"),
    spots.some((each) => each.parent) && heading(MARGIN + COLUMN + 4, HEADING - 2, "Fed by them"),
    hasLoose && heading(MARGIN + 4, votersEnd + HEADING + 2, "Not in the tree"),
    spots.filter((each) => each.parent).map(edge),
    spots.map((each) => node(each, status)),
  );
  picture.style.minWidth = `${width * MIN_SCALE}px`;
  return picture;
}

function node({ member, x, y }, status) {
  const isOwn = member.name === status.device,
    letters = [...plain(member.name)],
    ring = { cx: 28, cy: HEIGHT / 2, r: 19 };
  const about = [
    member.lazy ? `lazy ${member.role}` : member.role,
    isOwn ? "this device" : !member.connected && "not connected",
  ];
  return svg(
    "g",
    { class: `node ${member.connected ? "here" : "away"} ${isOwn ? "own" : ""}`, transform: `translate(${x} ${y})` },
    svg("title", {}, plain(member.name)),
    svg("rect", { width: WIDTH, height: HEIGHT, rx: 10 }),
    svg("circle", { class: "track", ...ring }),
    member.weight > 0
      ? [
          svg("circle", {
            class: "share",
            ...ring,
            pathLength: 1,
            "stroke-dasharray": `${member.weight} 1`,
            transform: `rotate(-90 ${ring.cx} ${ring.cy})`,
          }),
          svg("text", { class: "weight", x: ring.cx, y: ring.cy + 4 }, `${Math.round(member.weight * 100)}%`),
        ]
      : svg("circle", { class: "dot", ...ring, r: 5 }),
    // An svg of its own clips the words.
    svg(
      "svg",
      { width: WIDTH - 6, height: HEIGHT },
      svg(
        "text",
        { class: "title", x: 56, y: 23 },
        letters.length > NAME_LENGTH ? `${letters.slice(0, NAME_LENGTH - 1).join("")}…` : letters.join(""),
      ),
      svg("text", { class: "about", x: 56, y: 41 }, about.filter(Boolean).join(" · ")),
    ),
  );
}

function lastHeard(member, status, time) {
  if (member.name === status.device) return "this device";
  if (member.connected) return "connected";
  return time ? [moment(time), h("span.muted", {}, ago(time))] : "never";
}

function progress(member, status) {
  if (member.lazy) return "has what it uses";
  if (member.holds == null) return member.neighbour || member.name === status.device ? "fetching" : "not known";
  return member.holds >= status.version ? "up to date" : `${counted(status.version - member.holds, "version")} behind`;
}

function table(status, heard) {
  const row = (member) => {
    const share = decidesAlone(member, status) ? "deciding" : member.weight ? percent(member.weight) : "–";
    const cells = [
      member.role,
      lastHeard(member, status, heard.get(member.name)),
      progress(member, status),
      share + (member.lent ? ` (${percent(member.lent)} lent)` : ""),
      member.parent == null ? "–" : name(member.parent),
      member.name !== status.device && !nesting.above.length && !unlessAdmin(status) && removeButton(status, member.name),
    ];
    return h(
      "tr",
      {},
      h("th", { scope: "row" }, name(member.name)),
      cells.map((cell) => h("td", {}, cell)),
    );
  };
  return h(
    "div.scroll",
    {},
    h(
      "table.members",
      {},
      h(
        "thead",
        {},
        h(
          "tr",
          {},
          ["Device", "Role", "Last heard", "Copy", "Vote", "Fed by", ""].map((each) => h("th", {}, each)),
        ),
      ),
      h("tbody", {}, status.members.map(row)),
    ),
  );
}
