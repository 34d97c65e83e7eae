// Following a stream with fetch, which unlike EventSource sees every type and can send the key.

import { request } from "./api.js";

const SILENCE_MS = 75_000;
const DROP_MS = 2000;

/** Yields the frames that each read completes. */
async function* framesOf(response, heard) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let read; !(read = await reader.read()).done; ) {
    heard();
    const blocks = (pending + read.value).split("\n\n");
    pending = blocks.pop();
    yield blocks.map(parse);
  }
}

function parse(block) {
  const frame = {};
  for (const line of block.split("\n")) {
    const colon = line.indexOf(": ");
    if (colon > 0) frame[line.slice(0, colon)] = line.slice(colon + 2);
  }
  return frame;
}

export class Connection {
  /** The id to resume from. It moves only once `onFrames` has taken the frames up to it. */
  cursor = null;
  state = "connecting";
  note = "";
  #attempt = new AbortController();
  #timer;

  constructor(url, { lastType, onFrames, onChange }) {
    Object.assign(this, { url, lastType, onFrames, onChange });
  }

  async open(failures = 0) {
    this.close();
    const attempt = (this.#attempt = new AbortController());
    const { signal } = attempt;
    const heard = () => this.#later(SILENCE_MS, () => this.open());
    let note = "";
    try {
      heard();
      const headers = this.cursor === null ? {} : { "Last-Event-ID": this.cursor };
      const response = await request(this.url, { headers, signal });
      if (response.status === 204) return this.#stop("finished");
      this.#report("live", this.cursor === null ? "" : `resumed after ${this.cursor}`);
      for await (const frames of framesOf(response, heard)) {
        if (signal.aborted) return;
        failures = 0;
        await this.onFrames(frames.filter((frame) => frame.data !== undefined), signal);
        this.cursor = frames.findLast((frame) => frame.id)?.id ?? this.cursor;
        if (this.lastType && frames.at(-1)?.event === this.lastType) return this.#stop("finished");
        this.onChange();
      }
    } catch (error) {
      if (error.passing === false) return this.#stop("stopped", error.message);
      if (error.status) note = error.message;
    }
    if (signal.aborted) return;
    this.#report("reconnecting", note);
    this.#later(Math.min(250 * 2 ** failures, 2000), () => this.open(failures + 1));
  }

  pause() {
    this.#stop("paused", "new events wait on the server");
  }

  drop() {
    this.#stop("dropped", "coming back in two seconds");
    this.#later(DROP_MS, () => this.open());
  }

  close() {
    clearTimeout(this.#timer);
    this.#attempt.abort();
  }

  #stop(state, note = state === "finished" ? this.note : "") {
    this.close();
    this.#report(state, note);
  }

  #report(state, note) {
    Object.assign(this, { state, note });
    this.onChange();
  }

  #later(milliseconds, action) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(action, milliseconds);
  }
}
