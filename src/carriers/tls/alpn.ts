/** What a browser offers for a page. */
export const BROWSER_ALPN = ['h2', 'http/1.1'];

/** For a WebSocket a browser too offers HTTP/1.1 alone, lest the server pick HTTP/2. */
const SPOKEN: Record<string, Record<'client' | 'server', string[]>> = {
  websocket: { client: ['http/1.1'], server: ['http/1.1'] },
  http2: { client: BROWSER_ALPN, server: BROWSER_ALPN },
};

/** The same carriers, where each `tls` without an `alpn` has that of the carrier inside it. */
export function withAlpn<Options extends { readonly type: string; readonly alpn?: unknown }>(
  carriers: readonly Options[],
  side: 'client' | 'server',
): Options[] {
  return carriers.map((options, index) =>
    options.type === 'tls'
      ? { ...options, alpn: options.alpn ?? SPOKEN[carriers[index + 1]?.type ?? '']?.[side] }
      : options,
  );
}
