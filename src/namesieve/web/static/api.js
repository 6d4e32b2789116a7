// These bring a new cookie. A request that crosses one still has the old, and is sent again.
const RENEWING = ["login", "password", "restore"];
let renewing;
let renewals = 0;

async function request(path, options) {
  const before = renewals;
  const sent = fetch(`api/v1/${path}`, options);
  if (RENEWING.includes(path)) renewing = sent.then(({ ok }) => ok && renewals++, () => {});
  const response = await sent.catch(() => {
    throw new Error("The server cannot be reached.");
  });
  if (response.headers.get("content-type") === "application/zip") return response.blob();
  const body = await response.json().catch(() => ({ error: `HTTP status ${response.status}` }));
  if (response.ok) return body;
  if (response.status === 401 && path !== "login") {
    await renewing;
    if (renewals !== before) return request(path, options);
    dispatchEvent(new Event("logged-out"));
  }
  throw Object.assign(new Error(body.error), { status: response.status });
}

export function get(path, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return request(`${path}?${new URLSearchParams(given)}`);
}

export function post(path, body = {}) {
  return request(path, { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) });
}

export const upload = (path, file) => request(path, { method: "POST", headers: { "content-type": "application/zip" }, body: file });
