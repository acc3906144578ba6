// Keeps the page current while it is in view, and says so when the node can't be reached.
"use strict";

const PAUSE_MS = 2000;
const TIMEOUT_MS = 8000;

/** @returns {Promise<void>} */
async function refresh() {
    const giveUp = new AbortController();
    setTimeout(() => giveUp.abort(), TIMEOUT_MS);
    const response = await fetch(location.pathname, { signal: giveUp.signal });
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    document.querySelectorAll(".live").forEach((old) => {
        const part = fresh.getElementById(old.id);
        if (!part) {
            throw new Error("something else has answered");
        }
        // What hasn't changed keeps its selection.
        if (part.innerHTML !== old.innerHTML) {
            old.replaceChildren(...Array.from(part.childNodes));
        }
    });
}

/** @returns {Promise<void>} */
async function loop() {
    if (!document.hidden) {
        const isOnline = await refresh().then(() => true, () => false);
        const warning = /** @type {HTMLElement} */ (document.getElementById("offline"));
        warning.hidden = isOnline;
    }
    setTimeout(loop, PAUSE_MS);
}

setTimeout(loop, PAUSE_MS);
