// Asks the page's server.

const headers = { Authorization: `Bearer ${new URLSearchParams(location.search).get("token")}` };
const GONE = "The daemon or this page's server has stopped. Run `oceanfs-ctl ui` for a new address.";

export async function ask(question, terms = {}, signal = null) {
  let answer, reply;
  try {
    reply = await fetch(`/api/${question}`, { method: "POST", headers, body: JSON.stringify(terms), signal });
    answer = await reply.json();
  } catch {
    throw new Error(GONE);
  }
  if (!reply.ok) throw new Error(answer.error);
  return answer;
}
