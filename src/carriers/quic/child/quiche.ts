// Cloudflare's quiche, through the native binding of @matrixai/quic. Only the child process imports this.
import { readFileSync } from 'node:fs';
import { rootCertificates } from 'node:tls';
import type { Address } from '../../../net/address.ts';
import type { ClientSettings, ServerSettings } from '../pipe.ts';

// The package is optional, so the build cannot rely on its types. Null stands for "nothing to do".
export interface Native {
  recv(packet: Uint8Array, path: { from: Address; to: Address }): number;
  send(out: Uint8Array): [number, { to: Address }] | null;
  streamRecv(id: number, out: Uint8Array): [number, boolean] | null;
  streamSend(id: number, bytes: Uint8Array, fin: boolean): number | null;
  streamShutdown(id: number, direction: number, code: number): void;
  streamCapacity(id: number): number;
  streamReadable(id: number): boolean;
  readable(): Iterable<number>;
  peerStreamsLeftBidi(): number;
  dgramRecv(out: Uint8Array): number | null;
  dgramSend(bytes: Uint8Array): void;
  dgramMaxWritableLen(): number | null;
  timeout(): number | null;
  onTimeout(): void;
  sendAckEliciting(): void;
  close(isApplication: boolean, code: number, reason: Uint8Array): void;
  peerCertChain(): Uint8Array[] | null;
  isEstablished(): boolean;
  isDraining(): boolean;
  isClosed(): boolean;
  isTimedOut(): boolean;
  localError(): { errorCode: number } | null;
  peerError(): { errorCode: number; isApp: boolean } | null;
}

export interface Header {
  readonly ty: number;
  readonly version: number;
  readonly dcid: Uint8Array;
  readonly scid: Uint8Array;
  readonly token?: Uint8Array;
}

export type Config = Record<keyof typeof LIMITS, (value: number) => void> & {
  setApplicationProtos(names: readonly string[]): void;
  setDisableActiveMigration(isDisabled: boolean): void;
  setStatelessResetToken(token: bigint): void;
  enableDgram(isEnabled: boolean, receiveQueue: number, sendQueue: number): void;
  setInitialMaxStreamsBidi(count: number): void;
};

type Bytes = Uint8Array;

interface Binding {
  readonly Type: { readonly Initial: number; readonly Short: number };
  readonly Shutdown: { readonly Read: number; readonly Write: number };
  readonly Header: { fromSlice(packet: Bytes, idBytes: number): Header };
  readonly Config: {
    withBoringSslCtx(asksPeer: boolean, allowsAny: boolean, ca?: Bytes, keys?: Bytes[], chains?: Bytes[]): Config;
  };
  readonly Connection: {
    connect(serverName: string | undefined, id: Bytes, local: Address, remote: Address, config: Config): Native;
    accept(id: Bytes, firstId: Bytes | undefined, local: Address, remote: Address, config: Config): Native;
  };
  versionIsSupported(version: number): boolean;
  negotiateVersion(scid: Bytes, dcid: Bytes, out: Bytes): number;
  retry(scid: Bytes, dcid: Bytes, newId: Bytes, token: Bytes, version: number, out: Bytes): number;
}

const BINDING = '@matrixai/quic/native/quiche.js';
export const quiche: Binding = (await import(BINDING)).default;

export const ID_BYTES = 16;
/** The sockets are the main process's, so quiche is told of a place that means nothing. */
export const NOWHERE: Address = { host: '127.0.0.1', port: 1 };

const MIB = 1024 * 1024;
const LIMITS = {
  setMaxIdleTimeout: 30_000,
  setMaxRecvUdpPayloadSize: 1500,
  setMaxSendUdpPayloadSize: 1350,
  // Far above a stream's, so that a few readers that have stopped do not stop the others.
  setInitialMaxData: 32 * MIB,
  setMaxConnectionWindow: 64 * MIB,
  setInitialMaxStreamDataBidiLocal: MIB,
  setInitialMaxStreamDataBidiRemote: MIB,
  setMaxStreamWindow: 4 * MIB,
};
const STREAMS_AT_ONCE = 256;
const QUEUED_DATAGRAMS = 256;

function tuned(config: Config, alpn: readonly string[]): Config {
  for (const [name, value] of Object.entries(LIMITS)) config[name as keyof typeof LIMITS](value);
  config.setApplicationProtos(alpn);
  config.setDisableActiveMigration(true);
  config.enableDgram(true, QUEUED_DATAGRAMS, QUEUED_DATAGRAMS);
  return config;
}

function nodesAuthorities(): string {
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  return [...rootCertificates, extra ? readFileSync(extra, 'latin1') : ''].join('\n');
}

export function clientConfig({ alpn, verifiesChain, ca }: ClientSettings): Config {
  const authorities = verifiesChain ? Buffer.from(ca ?? nodesAuthorities()) : undefined;
  return tuned(quiche.Config.withBoringSslCtx(true, !verifiesChain, authorities), alpn);
}

export function serverConfig({ alpn, cert, key }: ServerSettings): Config {
  const config = quiche.Config.withBoringSslCtx(false, false, undefined, [Buffer.from(key)], [Buffer.from(cert)]);
  config.setInitialMaxStreamsBidi(STREAMS_AT_ONCE);
  return tuned(config, alpn);
}
