// Conveniences only: every page works without this file.

/** @param {HTMLButtonElement} button */
function offerCopy(button) {
  const source = document.getElementById(button.dataset.copy ?? "");
  if (!source) return;
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(source.textContent ?? "");
      button.textContent = "Copied";
    } catch {
      // Over plain HTTP there is no clipboard to write to.
      getSelection()?.selectAllChildren(source);
      button.textContent = "Selected: copy it now";
    }
  });
}

for (const button of document.querySelectorAll("button")) offerCopy(button);

/**
 * Where to go from a page on the way to a sign-in or back, with the whole link kept in between.
 * @param {HTMLAnchorElement} link
 */
function onward(link) {
  const [key, { page, next, long }] = ["tollgate_link", link.dataset];
  try {
    if (!page || !next) {
      const kept = sessionStorage.getItem(key);
      sessionStorage.removeItem(key);
      return kept ?? link.href;
    }
    if (!location.hash && !long) return link.href;
    sessionStorage.setItem(key, page + location.hash);
    return next;
  } catch {
    // The browser may refuse all storage.
    return link.href;
  }
}

const link = document.getElementById("onward");
if (link instanceof HTMLAnchorElement) location.replace(onward(link));

// The second half of a double click would take the place of the first, and lose its answer.
let sentAt = Number.NEGATIVE_INFINITY;
addEventListener("submit", (event) => {
  if (event.timeStamp - sentAt < 2000) event.preventDefault();
  else sentAt = event.timeStamp;
});
addEventListener("pageshow", () => {
  sentAt = Number.NEGATIVE_INFINITY;
});

// A browser may keep a page in memory for the back button. The secret must not be in it.
addEventListener("pagehide", () => document.getElementById("once")?.remove());
