// Asks the page's server.

import { FOLDER, TOKEN } from "./route.js";

const headers = { Authorization: `Bearer ${TOKEN}` };
const GONE = "The daemon or this page's server has stopped. Run `oceanfs-ctl ui` for a new address.";

export async function ask(question, terms = {}, signal = null, folder = FOLDER) {
  let answer, reply;
  try {
    const address = `/api/${question}?${new URLSearchParams({ folder })}`;
    reply = await fetch(address, { method: "POST", headers, body: JSON.stringify(terms), signal });
    answer = await reply.json();
  } catch {
    throw new Error(GONE);
  }
  if (!reply.ok) throw new Error(answer.error);
  return answer;
}
