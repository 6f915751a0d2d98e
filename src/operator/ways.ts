// The ways in that a server may offer beside plain Shadowsocks. Every key works on each of them.

export const SHADOWSOCKS_WAYS = ['tls', 'websocket', 'http2', 'quic', 'obfs'] as const;
export const WAYS = [...SHADOWSOCKS_WAYS, 'brook', 'ssh'] as const;
export type WayName = (typeof WAYS)[number];
export type ShadowsocksWay = (typeof SHADOWSOCKS_WAYS)[number];

/** Made once. Links that were handed out depend on them. */
export interface WaySecrets {
  readonly websocketPath: string;
  readonly packetPath: string;
  readonly http2Path: string;
  readonly brookPath: string;
  readonly sshKeyword: string;
  /** Private, in OpenSSH's form. Made when SSH is first offered. */
  readonly sshHostKey?: string;
}

/** What a node offers. With the secrets, it is all that links need. */
export interface Offer {
  readonly ports: Partial<Record<WayName, number>>;
  /** That of a key's main link, if not plain Shadowsocks. */
  readonly preferred?: ShadowsocksWay;
  /** Unless the certificate is an authority's: its SHA-256, and a name that it is for. */
  readonly selfSigned?: { readonly pin: string; readonly name: string };
  readonly obfsMode?: 'http' | 'tls';
  /** As OpenSSH writes it: SHA256:… */
  readonly sshFingerprint?: string;
}
