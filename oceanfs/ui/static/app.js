const headers = { Authorization: `Bearer ${new URLSearchParams(location.search).get("token")}` };
const reply = await fetch("/api/status", { method: "POST", headers, body: "{}" });
document.querySelector("pre").textContent = JSON.stringify(await reply.json(), null, 2);
