// The management API, which lies one level above the panel under the same secret prefix.
import { useEffect, useState } from 'preact/hooks';
import type { DataLimit } from '../../src/operator/model.ts';
import { messageOf } from '../shared/form.tsx';

export type { KeyView } from '../../src/operator/keys.ts';
export type { Live, Probes } from '../../src/operator/monitor.ts';
export type { FleetView, NodeView } from '../../src/operator/nodes.ts';

export interface Overview {
  readonly name: string;
  readonly version: string;
  readonly host: string;
  readonly port: number;
  readonly keys: number;
  readonly dataLimit?: DataLimit;
  readonly inviteUrl?: string;
  readonly isTrusted: boolean;
  readonly isFleet: boolean;
}

const REFRESH_MS = 3000;
/** A broken SSH tunnel stays silent. */
const READ_TIMEOUT_MS = 20_000;

async function request(path: string, init?: RequestInit): Promise<Response> {
  const response = await fetch(`../api/${path}`, init).catch(() => {
    throw new Error('The server does not answer. Is it running, and is your SSH tunnel still open?');
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw new Error(body.message ?? body.error ?? `The server answered with status ${response.status}.`);
}

const withJson = (method: string, body: object): RequestInit => ({
  method,
  headers: { 'Content-Type': 'application/json' },
  body: JSON.stringify(body),
});

/** How each resource on the screen loads itself again. */
const reloads = new Set<() => void>();

/** Makes a change, then refreshes all that is on the screen. */
export async function send<Reply>(method: 'POST' | 'PATCH' | 'DELETE', path: string, body = {}): Promise<Reply> {
  try {
    const text = await (await request(path, method === 'DELETE' ? { method } : withJson(method, body))).text();
    return text && JSON.parse(text);
  } finally {
    for (const reload of reloads) reload();
  }
}

export async function download(path: string, fallbackName: string, body?: object): Promise<void> {
  const response = await request(path, body && withJson('POST', body));
  const link = document.createElement('a');
  link.download = /filename="([^"]+)"/.exec(response.headers.get('Content-Disposition') ?? '')?.[1] ?? fallbackName;
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export interface Resource<Data> {
  /** The last good answer. It stays while another is on its way, so that lists do not flicker. */
  readonly data?: Data;
  readonly error?: string;
  reload(): void;
}

/** Loads `path`, and again after each change and every `everyMs` while the tab is visible. */
export function useResource<Data>(path: string, everyMs = REFRESH_MS): Resource<Data> {
  const [state, setState] = useState<Resource<Data>>({ reload() {} });
  useEffect(() => {
    let timer: number | undefined;
    let pending: AbortController | undefined;
    function cancel(): void {
      clearTimeout(timer);
      pending?.abort();
      pending = undefined;
    }
    async function reload(): Promise<void> {
      cancel();
      const mine = new AbortController();
      pending = mine;
      timer = window.setTimeout(() => mine.abort(), READ_TIMEOUT_MS);
      const outcome = await request(path, { signal: mine.signal })
        .then(async (response) => ({ data: (await response.json()) as Data }))
        .catch((failure) => ({ error: messageOf(failure) }));
      if (pending !== mine) return;
      clearTimeout(timer);
      setState(({ data }) => ({ data, ...outcome, reload }));
      timer = window.setTimeout(reloadIfVisible, everyMs);
    }
    function reloadIfVisible(): void {
      if (!document.hidden) reload();
    }
    reload();
    reloads.add(reload);
    document.addEventListener('visibilitychange', reloadIfVisible);
    return () => {
      cancel();
      reloads.delete(reload);
      document.removeEventListener('visibilitychange', reloadIfVisible);
    };
  }, [path, everyMs]);
  return state;
}
