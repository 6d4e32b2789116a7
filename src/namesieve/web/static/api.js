async function request(path, options) {
  const response = await fetch(`api/v1/${path}`, options).catch(() => {
    throw new Error("The server cannot be reached.");
  });
  if (response.headers.get("content-type") === "application/zip") return response.blob();
  const body = await response.json().catch(() => ({ error: `HTTP status ${response.status}` }));
  if (response.ok) return body;
  if (response.status === 401 && path !== "login") dispatchEvent(new Event("logged-out"));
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
