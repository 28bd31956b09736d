"use strict";
// Buttons and forms that change something. Each request carries the page's CSRF token.
(() => {
  const { root } = document.documentElement.dataset;
  const csrf = document.querySelector("meta[name=csrf-token]").content;

  async function request(method, address, body, headers = {}) {
    const response = await fetch(address, { method, body, headers: { "X-CSRF-Token": csrf, ...headers } }).catch(() => {
      throw new Error("The server cannot be reached, or a chosen file has changed since it was chosen. Try again.");
    });
    const answer = await response.json().catch(() => ({}));
    if (response.status === 401) throw new Error("You have been signed out. Reload the page to sign in.");
    if (!response.ok) throw Object.assign(new Error(answer.detail ?? `The server answered ${response.status}.`), { field: answer.field });
    return answer;
  }

  async function attempt(element, work) {
    if (element.ariaBusy === "true") return;
    const place = element.querySelector(".error");
    const show = (text) => (place ? (place.textContent = text.replaceAll("`", "")) : Live.tell(text));
    element.ariaBusy = "true";
    while (typeof Live === "undefined") await new Promise((wake) => setTimeout(wake, 50)); // it is still loading
    for (const input of element.querySelectorAll("[aria-invalid]")) input.ariaInvalid = null;
    show("");
    try {
      await work();
    } catch (error) {
      show(error.message);
      const input = element.elements?.namedItem(error.field ?? "");
      if (input instanceof HTMLInputElement && input.value) {
        input.ariaInvalid = "true";
        input.closest("details")?.setAttribute("open", "");
        input.focus();
      }
    } finally {
      element.ariaBusy = null;
    }
  }

  async function send(element, body) {
    await request(...element.dataset.send.split(" "), body);
    if (element.dataset.then) location.assign(element.dataset.then);
    else await Live.refresh();
  }

  function asJson(form) {
    const inputs = [...form.querySelectorAll("input")].filter((input) => input.value);
    return JSON.stringify(Object.fromEntries(inputs.map((input) => [input.name, input.type === "checkbox" ? input.checked : input.valueAsNumber])));
  }

  // The server is told what the folder holds, and asks for the files that the job needs.
  async function submit(form) {
    const data = new FormData(form);
    const files = new Map([...(form.elements.folder?.files ?? [])].map((file) => [file.webkitRelativePath, file]));
    data.delete("folder");
    data.append("paths", new Blob([[...files.keys()].join("\0")]), "paths");
    const most = Number(form.dataset.mostBytes);
    let size = form.elements.archive?.files[0]?.size ?? 0;
    let answer = { send: [] };
    while (answer.send) {
      for (const path of answer.send) {
        data.append("folder", files.get(path), encodeURIComponent(path));
        size += files.get(path).size;
      }
      if (size > most) throw new Error(`This is ${Math.ceil(size / 1e6)} MB, and the server takes ${most / 1e6} MB. Send less, or use calibrant submit.`);
      answer = await request("POST", `${root}/submit`, data);
    }
    location.assign(`${root}/jobs/${answer.id}`);
  }

  // What is not JSON, such as a category's name, is text.
  function typed(text) {
    try {
      return JSON.parse(text);
    } catch {
      return Number.isFinite(Number(text)) && text.trim() ? Number(text) : text;
    }
  }

  async function goOn(form) {
    const method = { name: form.dataset.method };
    const { parameter, value } = Object.fromEntries(new FormData(form));
    if (parameter) method.scenarios = { [`${parameter} = ${value}`]: { [parameter]: typed(value) } };
    const job = await request("POST", `${root}/api/v1/jobs`, JSON.stringify({ after: form.dataset.next, spec: { method } }));
    location.assign(`${root}/jobs/${job.id}`);
  }

  addEventListener("click", (event) => {
    for (const menu of document.querySelectorAll(".menu[open]")) if (!menu.contains(event.target)) menu.open = false;
    const button = event.target.closest("button[data-send]");
    if (button && (!button.dataset.confirm || confirm(button.dataset.confirm))) attempt(button, () => send(button));
  });

  addEventListener("keydown", (event) => {
    const menu = event.key === "Escape" && document.querySelector(".menu[open]");
    if (!menu) return;
    menu.open = false;
    menu.firstElementChild.focus();
  });

  addEventListener("change", ({ target }) => {
    if (target.type !== "file") return;
    for (const other of target.form.querySelectorAll("[type=file]")) if (other !== target) other.value = "";
  });

  addEventListener("submit", (event) => {
    const form = event.target;
    const works = { submit, next: goOn, send: () => send(form, asJson(form)) };
    const kind = Object.keys(works).find((each) => each in form.dataset);
    if (!kind) return;
    event.preventDefault();
    attempt(form, () => works[kind](form));
  });
})();
