// Every page works without this. It keeps the overview current, and a pasted token in its field.

const UPDATE_MILLISECONDS = 5000;

/**
 * Scripts in the fetched page do not run.
 * @param {string} url
 * @param {RequestInit} [options]
 * @returns {Promise<{status: number, page: Document}>}
 */
async function fetchPage(url, options) {
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(30_000) });
  return { status: response.status, page: new DOMParser().parseFromString(await response.text(), "text/html") };
}

/** @param {HTMLElement} live */
async function update(live) {
  const { status, page } = await fetchPage("/console");
  if (status === 401) return location.reload();
  const links = () => [...live.querySelectorAll("a")];
  const focused = links().indexOf(document.activeElement);
  const selection = getSelection();
  if (!selection.isCollapsed && live.contains(selection.anchorNode)) return;
  live.replaceChildren(...page.getElementById("live").childNodes);
  links()[focused]?.focus({ preventScroll: true });
}

/** @param {HTMLElement} live */
async function keepCurrent(live) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, UPDATE_MILLISECONDS));
    if (document.hidden) continue;
    document.getElementById("stale").hidden = await update(live).then(() => true, () => false);
  }
}

/** @param {SubmitEvent} event */
async function explainInPlace(event) {
  event.preventDefault();
  const [form, result] = [event.target, document.getElementById("result")];
  result.replaceChildren();
  try {
    const { page } = await fetchPage(form.action, { method: "POST", body: new URLSearchParams(new FormData(form)) });
    result.replaceChildren(...page.getElementById("result").childNodes);
    result.scrollIntoView({ block: "nearest" });
  } catch {
    // The browser then shows the sign-in page, or the error.
    form.submit();
  }
}

document.getElementById("explain")?.addEventListener("submit", explainInPlace);
const live = document.getElementById("live");
if (live) keepCurrent(live);
