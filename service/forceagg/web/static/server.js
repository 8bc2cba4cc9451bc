// Ask the server. For a recorded feed, every question is about the step that the slider is on.

const PATIENCE_MS = 10000;

let step = null;

export function setStep(number) {
  step = number;
}

export function url(route, query = {}) {
  return `api/${route}?${new URLSearchParams(step === null ? query : { ...query, step })}`.replace(/\?$/, "");
}

export async function fetchJson(route, query) {
  const response = await fetch(url(route, query), { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}
