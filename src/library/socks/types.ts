// The public types of the SOCKS5 server. They may name nothing but Node's own.
import type { Duplex } from 'node:stream';
import type { Address } from '../types.ts';

type Awaitable<T> = T | PromiseLike<T>;

/** One object for the whole connection, so it can be the key of a WeakMap. */
export interface SocksClient {
  /** `::` and 0 if the socket has no address. */
  readonly source: Address;
  readonly local: Address;
  /** Set once the client has logged in. */
  readonly user: string | undefined;
}

export interface SocksRequest {
  readonly client: SocksClient;
  /** With `associate`, the rules are asked about each target of a datagram. */
  readonly command: 'connect' | 'bind' | 'associate';
  /** A name is in lower case and has no final dot. */
  readonly target: Address;
  /** The address that `target` stands for, once that is known. */
  readonly ip: string | undefined;
  /** Aborts if this call's answer is no longer wanted, and never after it was taken. */
  readonly signal: AbortSignal;
}

/** The connection, between the choice of an own method and the request. */
export interface SocksExchange {
  /** Exactly `length` bytes, 65,535 at most. One read at a time. */
  read(length: number): Promise<Buffer>;
  write(bytes: Uint8Array): void;
}

/** A command's handler calls one of these. */
export interface SocksAnswer {
  /** Leaves the request to the server. */
  proceed(): void;
  /** Replies with success and hands over the connection. BIND calls it twice: where it listens, then who came. */
  grant(address?: Address): Duplex;
  /** `reply` is a code of RFC 1928, from 1 to 8. Default: 2, not allowed. */
  refuse(reply?: number): void;
}

export interface SocksDatagram {
  readonly client: SocksClient;
  /** `up` is from the client. */
  readonly direction: 'up' | 'down';
  /** The other side, as the client sees it. */
  readonly address: Address;
  /** The hook's own copy. */
  readonly data: Buffer;
}

type Command = boolean | ((request: SocksRequest, answer: SocksAnswer) => unknown);

export interface SocksOptions {
  /** Compared in constant time. */
  readonly users?: readonly { readonly name: string; readonly password: string }[];
  /** Asked about logins that are not among `users`. Only `true` admits. */
  readonly credentials?: (name: string, password: string, client: SocksClient) => Awaitable<boolean>;
  /** Own methods of authentication by number, 1 or 3 to 254. Each returns the user's name, or nothing to refuse. */
  readonly methods?: {
    readonly [method: number]: (exchange: SocksExchange, client: SocksClient) => Awaitable<string | undefined>;
  };
  /** Who needs no login. Default: clients on loopback, and nobody once there is a way to log in. */
  readonly anonymous?: boolean | ((client: SocksClient) => Awaitable<boolean>);

  /** Asked about the target, again if it is rewritten, and again for each address of a name. Only `true` allows. */
  readonly allow?: (request: SocksRequest) => Awaitable<boolean>;
  /** Lets clients reach loopback, private, link-local and other special addresses. Default: false. */
  readonly allowPrivate?: boolean;
  /** Returns another target, or nothing to keep it. */
  readonly rewrite?: (request: SocksRequest) => Awaitable<Address | undefined>;
  /** Who turns names into addresses. `dial` passes them on unresolved. Default: `system`, but required with `dial`. */
  readonly resolve?: 'system' | 'dial' | ((name: string, request: SocksRequest) => Awaitable<readonly string[]>);
  /** Makes the connection for CONNECT. A socket that is still connecting is waited for. */
  readonly dial?: (to: Address, how: { readonly signal: AbortSignal }, request: SocksRequest) => Awaitable<Duplex>;
  /** Default: `connect`, and `associate` unless there is a `dial`. */
  readonly commands?: { readonly connect?: Command; readonly bind?: Command; readonly associate?: Command };

  /** Transforms for the bytes of one CONNECT or BIND. `up` is from the client. */
  readonly stream?: (request: SocksRequest) => Awaitable<{ readonly up?: Duplex; readonly down?: Duplex } | undefined>;
  /** Returns what is sent in the datagram's place, or nothing to drop it. */
  readonly datagram?: (datagram: SocksDatagram) => Awaitable<Uint8Array | undefined>;
  /** A connection has closed. `bytes` is the payload that the server exchanged with its targets. */
  readonly onClose?: (client: SocksClient, bytes: { readonly up: number; readonly down: number }) => unknown;
  /** A login, a request or a hook has failed. The message may name the target. */
  readonly onError?: (error: Error & { readonly code: string }, client: SocksClient) => unknown;

  /** The host that clients are told to send datagrams to. Default: the address they connected to. */
  readonly udpHost?: string;
  /** Default: 4096. */
  readonly maxConnections?: number;
  /** From a connection's start to its request. Default: 30,000. */
  readonly handshakeTimeoutMs?: number;
  /** For each call of a hook other than `dial`. Default: 10,000. */
  readonly hookTimeoutMs?: number;
  /** For connecting to a target, with or without `dial`. Default: 30,000. */
  readonly dialTimeoutMs?: number;
}

export interface SocksServer {
  /** Default: a free port of 127.0.0.1. `host` is an IP address. It may be called for several addresses. */
  listen(at?: Partial<Address>): Promise<Address>;
  /** Serves a connection that was accepted elsewhere, and owns it from now on. */
  accept(socket: Duplex): void;
  /** Frees the ports and resets every connection. */
  close(): Promise<void>;
}
