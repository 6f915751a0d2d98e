// The invited person's page. Opening it spends nothing: only the button sends the code.
import { render, type VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { Field, Form, Select } from '../shared/form.tsx';
import { Icon } from '../shared/icons.tsx';
import { CopyField, QrCode } from '../shared/secret.tsx';
import { appFor, guessPlatform, PLATFORMS, type Platform } from './apps.ts';
import '../shared/base.css';
import './invite.css';

/** The sizes that the command line's requests and decoys have. */
const BODY_BYTES = { least: 1400, spread: 1300 };

const REFUSALS: Readonly<Record<string, string>> = {
  code_invalid: 'This code is wrong, or has been used already. If you did not use it, tell whoever invited you.',
  code_expired: 'This invitation has expired. Ask for a new one.',
  quota_exceeded: 'There have been too many wrong codes. Wait a while, then try again.',
};

async function redeem(code: string): Promise<string> {
  const bytes = BODY_BYTES.least + ((crypto.getRandomValues(new Uint32Array(1))[0] as number) % BODY_BYTES.spread);
  const padding = '0'.repeat(Math.max(0, bytes - JSON.stringify({ code, padding: '' }).length));
  const response = await fetch('api/verify', {
    method: 'POST',
    headers: { 'Content-Type': 'application/json' },
    body: JSON.stringify({ code, padding }),
  }).catch(() => {
    throw new Error('The server does not answer. Check your connection, then try again.');
  });
  const { accessUrl, staticUrl, errorCode } = await response.json().catch(() => ({}));
  const key = staticUrl ?? accessUrl;
  if (response.ok && /^ss(conf)?:\/\//.test(key)) return key;
  throw new Error(REFUSALS[errorCode] ?? 'Something went wrong on the server. Try again later.');
}

/** A phone may reload this tab while its owner installs the app, and the code works only once. */
function inThisTab<Result>(use: (storage: Storage) => Result): Result | undefined {
  try {
    return use(sessionStorage);
  } catch {
    // The browser blocks storage, so the key lasts only as long as the page.
    return undefined;
  }
}

function Welcome({ code, onKey }: { code: string | null; onKey(key: string): void }): VNode {
  return (
    <>
      <h1>You are invited</h1>
      <p class="lead">
        Get your own key to a private connection. The invitation works once, so do this on the device that will use it.
      </p>
      <Form submit="Get my key" onSubmit={async ({ typed = '' }) => onKey(await redeem(code || typed))}>
        {!code && (
          <Field
            label="Your code"
            name="typed"
            class="code"
            inputMode="numeric"
            autocomplete="one-time-code"
            placeholder="0000 0000"
            required
            maxLength={40}
            hint="If your browser warned you about this site, do not type it: someone else could read it."
          />
        )}
      </Form>
    </>
  );
}

function Steps({ accessUrl, onForget }: { accessUrl: string; onForget(): void }): VNode {
  const [platform, setPlatform] = useState(guessPlatform(navigator));
  const app = appFor(accessUrl, platform);
  useEffect(() => document.querySelector('h1')?.focus(), []);
  return (
    <>
      <h1 tabIndex={-1}>Your key is ready</h1>
      <p class="lead">Keep it to yourself. Once you close this tab, it cannot be shown again.</p>
      <ol>
        <li class="stack">
          <h2>Install {app.name}</h2>
          <div class="copy">
            <Select
              label="Your device"
              name="platform"
              options={PLATFORMS}
              initial={platform}
              onChoose={(value) => setPlatform(value as Platform)}
            />
            <a class="button" href={app.url} target="_blank" rel="noreferrer">
              <Icon name="download" />
              Get the app
            </a>
          </div>
        </li>
        <li class="stack">
          <h2>Add your key to it</h2>
          <a class="button primary" href={accessUrl}>
            Open in the app
          </a>
          <CopyField label="Or paste this key" text={accessUrl} />
          {/[?&](shape|carrier|pin)=/.test(accessUrl) && (
            <p class="notice">
              This key asks for its traffic to be disguised, which {app.name} does not do. Ask whoever invited you for
              the program that does.
            </p>
          )}
        </li>
        <li class="stack">
          <h2>On another device, scan it</h2>
          <QrCode text={accessUrl} />
        </li>
      </ol>
      <button type="button" class="quiet" onClick={onForget}>
        Remove the key from this page
      </button>
    </>
  );
}

function Invitation(): VNode {
  const [code, setCode] = useState(new URLSearchParams(location.hash.slice(1)).get('code'));
  const [key, setKey] = useState(code ? undefined : inThisTab((storage) => storage.getItem('key')));
  function keep(accessUrl: string): void {
    inThisTab((storage) => storage.setItem('key', accessUrl));
    history.replaceState(null, '', location.pathname);
    setCode(null);
    setKey(accessUrl);
  }
  function forget(): void {
    inThisTab((storage) => storage.removeItem('key'));
    setKey(undefined);
  }
  return (
    <main class="card stack">
      <img src="invite/invite-icon.svg" alt="" width="48" height="48" />
      {key ? <Steps accessUrl={key} onForget={forget} /> : <Welcome code={code} onKey={keep} />}
    </main>
  );
}

// A link pasted into this tab changes only the fragment.
addEventListener('hashchange', () => location.reload());
render(<Invitation />, document.body);
