/**
 * @typedef {string | URL | (() => string | URL | Promise<string | URL>)} Source
 * @typedef {"connecting" | "open" | "closed"} Status
 *
 * @typedef {object} FeedEvent
 * @property {string} id
 * @property {string} type
 * @property {any} data The JSON's value, or the text if that is no JSON.
 * @property {string} text The data as it was sent.
 *
 * @typedef {object} Options
 * @property {(event: FeedEvent) => void} [onEvent] Gets every event.
 * @property {(event: FeedEvent) => void} [onGap] Also gets those that say that events are gone.
 * @property {(status: Status, error?: Error & {status?: number}) => void} [onStatus]
 * @property {string} [lastEventId] Begin after the event with this id.
 * @property {HeadersInit | (() => HeadersInit | Promise<HeadersInit>)} [headers] Sent with each
 *   request. A function is asked for each, and asked again after a 401.
 * @property {boolean} [withCredentials] Send cookies to another origin.
 *
 * @typedef {{id?: string, event?: string, data?: string, retry?: string, again?: boolean}} Frame
 * @typedef {{from: string | null, frames: Frame[], status: Status}} News
 */
/**
 * Follow a stream until it ends, is refused or is closed.
 * @param {Source} source A URL, or a function that is asked again when its URL is refused.
 * @param {Options} [options]
 * @returns {{close(): void, readonly lastEventId: string}}
 * @throws {TypeError} If the source or an option has the wrong type.
 */
export function follow(source: Source, options?: Options): {
    close(): void;
    readonly lastEventId: string;
};
/**
 * A `fetch` for the AI SDK's chat transport, and for AG-UI's `HttpAgent`. An answer that is cut
 * goes on from its last id.
 * @param {RequestInfo | URL} input @param {RequestInit} [init]
 * @returns {Promise<Response>}
 */
export function resumingFetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response>;
/**
 * @typedef {object} ChatOptions All others, such as `onToolCall`, go to the SDK's class.
 * @property {string} id The chat's id.
 * @property {string | URL} [api] Where the blueprint is. The default is `/api/chat`.
 * @property {Options["headers"]} [headers]
 * @property {boolean} [withCredentials]
 *
 * @typedef {object} ChatControls
 * @property {() => Promise<void>} stop End the answer on the server, and so in every window.
 * @property {(version: string) => Promise<void>} showVersion Switch to one of a message's `versions`.
 * @property {() => void} close Let go of the server. An answer under way goes on there.
 */
/**
 * Make an AI SDK chat that keeps in step with a `chat_blueprint(history="server")`. It loads its
 * messages, sends only what is new, resumes, and shows turns from other windows as they stream.
 * @template T
 * @param {new (options: any) => T} Chat The SDK's class, such as `Chat` of `@ai-sdk/react`.
 * @param {ChatOptions & Record<string, any>} options
 * @returns {T & ChatControls}
 * @throws {TypeError} If the class or the id is missing, or an option has the wrong type.
 */
export function openChat<T>(Chat: new (options: any) => T, options: ChatOptions & Record<string, any>): T & ChatControls;
/** `follow` with the interface of `EventSource`, for htmx and Turbo. */
export class ArbiterSource extends EventTarget {
    static CONNECTING: number;
    static OPEN: number;
    static CLOSED: number;
    /** @type {Map<ArbiterSource, Feed>} Those that have closed, and that htmx is about to replace. */
    static "__#private@#replaced": Map<ArbiterSource, Feed>;
    /**
     * @param {Source} source
     * @param {Pick<Options, "headers" | "lastEventId" | "withCredentials">} [options]
     * @throws {TypeError} If the source or an option has the wrong type.
     */
    constructor(source: Source, options?: Pick<Options, "headers" | "lastEventId" | "withCredentials">);
    CONNECTING: number;
    OPEN: number;
    CLOSED: number;
    readyState: number;
    /** @type {((event: Event) => void) | null} */
    onopen: ((event: Event) => void) | null;
    /** @type {((event: MessageEvent) => void) | null} */
    onmessage: ((event: MessageEvent) => void) | null;
    /** @type {((event: Event) => void) | null} */
    onerror: ((event: Event) => void) | null;
    url: string;
    withCredentials: boolean;
    close(): void;
    #private;
}
export type Source = string | URL | (() => string | URL | Promise<string | URL>);
export type Status = "connecting" | "open" | "closed";
export type FeedEvent = {
    id: string;
    type: string;
    /**
     * The JSON's value, or the text if that is no JSON.
     */
    data: any;
    /**
     * The data as it was sent.
     */
    text: string;
};
export type Options = {
    /**
     * Gets every event.
     */
    onEvent?: ((event: FeedEvent) => void) | undefined;
    /**
     * Also gets those that say that events are gone.
     */
    onGap?: ((event: FeedEvent) => void) | undefined;
    onStatus?: ((status: Status, error?: Error & {
        status?: number;
    }) => void) | undefined;
    /**
     * Begin after the event with this id.
     */
    lastEventId?: string | undefined;
    /**
     * Sent with each
     * request. A function is asked for each, and asked again after a 401.
     */
    headers?: HeadersInit | (() => HeadersInit | Promise<HeadersInit>) | undefined;
    /**
     * Send cookies to another origin.
     */
    withCredentials?: boolean | undefined;
};
export type Frame = {
    id?: string;
    event?: string;
    data?: string;
    retry?: string;
    again?: boolean;
};
export type News = {
    from: string | null;
    frames: Frame[];
    status: Status;
};
/**
 * All others, such as `onToolCall`, go to the SDK's class.
 */
export type ChatOptions = {
    /**
     * The chat's id.
     */
    id: string;
    /**
     * Where the blueprint is. The default is `/api/chat`.
     */
    api?: string | URL | undefined;
    headers?: Options["headers"];
    withCredentials?: boolean | undefined;
};
export type ChatControls = {
    /**
     * End the answer on the server, and so in every window.
     */
    stop: () => Promise<void>;
    /**
     * Switch to one of a message's `versions`.
     */
    showVersion: (version: string) => Promise<void>;
    /**
     * Let go of the server. An answer under way goes on there.
     */
    close: () => void;
};
/** One tab's place in a stream. It reads on a connection of its own, or rides on another tab's. */
declare class Feed {
    /** @param {Source} source @param {Options} options @param {Feed} [earlier] One to go on from. */
    constructor(source: Source, options: Options, earlier?: Feed);
    get lastEventId(): string;
    /** @param {Error} [error] */
    close(error?: Error): void;
    #private;
}
export {};
