// A viewer's feed, which a person can pause and drop. The browser module keeps its place.

import { addressOf, credentials, noteRefusal } from "./api.js";
import { follow } from "./arbiter.js";

const DROP_MS = 2000;

export class Connection {
  state = "connecting";
  note = "";
  #feed = null;
  #timer;
  #stoppedAt = "";

  constructor(url, { lastType, onEvent, onChange }) {
    Object.assign(this, { url, lastType, onEvent, onChange });
  }

  get cursor() {
    return this.#feed?.lastEventId ?? this.#stoppedAt;
  }

  open(lastEventId = this.cursor) {
    this.close();
    const onEvent = (event) => {
      this.onEvent(event);
      if (event.type === this.lastType) this.#stop("finished", this.note);
    };
    const onStatus = (status, error) => {
      if (this.#feed !== feed) return;
      if (status === "open") return this.#report("live", this.cursor && `resumed after ${this.cursor}`);
      if (status === "connecting") return this.state === "live" && this.#report("reconnecting");
      this.#stop(error ? "stopped" : "finished", error?.message);
      noteRefusal(error?.status);
    };
    const feed = follow(addressOf(this.url), { headers: credentials(), lastEventId, onEvent, onStatus });
    this.#feed = feed;
    this.#report("connecting");
  }

  pause() {
    this.#stop("paused", "new events wait on the server");
  }

  drop() {
    this.#stop("dropped", "coming back in two seconds");
    this.#timer = setTimeout(() => this.open(), DROP_MS);
  }

  close() {
    const feed = this.#feed;
    [this.#stoppedAt, this.#feed] = [this.cursor, null];
    clearTimeout(this.#timer);
    feed?.close();
  }

  #stop(state, note) {
    this.close();
    this.#report(state, note);
  }

  #report(state, note = "") {
    Object.assign(this, { state, note });
    this.onChange();
  }
}
