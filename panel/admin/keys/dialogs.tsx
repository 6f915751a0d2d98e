import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { isOutlineCipher } from '../../../src/operator/outline-ciphers.ts';
import { Form, Problem, useAction } from '../../shared/form.tsx';
import { Icon } from '../../shared/icons.tsx';
import { CopyField, QrCode } from '../../shared/secret.tsx';
import { type KeyView, send, useResource } from '../api.ts';
import { UsageChart, useUsage } from '../charts.tsx';
import { Choices, Confirm, Dialog } from '../parts.tsx';
import { nameOf, StateBadge, Used } from './cells.tsx';
import { editsOf, TermsFields, termsIn } from './terms.tsx';

export type Tab = 'share' | 'limits' | 'usage';

const TABS = [
  ['share', 'Share'],
  ['limits', 'Limits'],
  ['usage', 'Usage'],
] as const;

const WAYS = [
  ['plain', 'Plain', 'For any Shadowsocks app.'],
  ['websocket', 'WebSocket', 'For winnow, and with a trusted certificate for apps that have v2ray-plugin.'],
  ['tls', 'TLS', 'For winnow only.'],
  ['http2', 'HTTP/2', 'For winnow only.'],
  ['quic', 'QUIC', 'For winnow only.'],
  ['obfs', 'Obfs', 'For winnow, and for apps that have simple-obfs.'],
  ['brook', 'Brook', 'For winnow and Brook.'],
  ['ssh', 'SSH', 'For winnow only.'],
] as const;

const pathOf = ({ id }: KeyView): string => `keys/${encodeURIComponent(id)}`;

function Share({ view }: { view: KeyView }): VNode {
  const preferred = WAYS.slice(1).find(([way]) => view.links?.[way] === view.accessUrl);
  const suitsOutline = isOutlineCipher(view.method);
  const links = [
    {
      label: 'Dynamic key',
      url: view.dynamicUrl,
      hint: `For ${suitsOutline ? 'Outline and ' : ''}winnow. It follows the server if that moves.`,
    },
    {
      label: 'Link',
      url: view.accessUrl,
      hint:
        preferred?.[2] ??
        (suitsOutline
          ? 'Scan or paste it in Outline, or in another Shadowsocks app.'
          : 'Scan or paste it in a Shadowsocks app that has this cipher, which Outline lacks.'),
    },
    { label: 'SIP008', url: view.sip008Url, hint: 'A subscription, for apps that take one.' },
    { label: 'Every way', url: view.everyWayUrl, hint: 'For winnow, which takes the first way in that works.' },
  ].filter(({ url }) => url);
  for (const [way, label, hint] of WAYS) {
    const url = view.links?.[way];
    if (url && url !== view.accessUrl) links.push({ label, url, hint });
  }
  const [chosen, choose] = useState<string>();
  const { label, url = '', hint } = links.find((link) => link.label === chosen) ?? links[0] ?? { label: '' };
  return (
    <>
      <QrCode text={url} />
      {links.length > 1 && (
        <Choices label="Form" options={links.map((link) => [link.label, link.label])} value={label} onChoose={choose} />
      )}
      <CopyField label={label} text={url} />
      <p class="hint">{hint} Whoever sees it can use the key, so in a chat send an invite instead.</p>
    </>
  );
}

function Limits({ view, onClose }: { view: KeyView; onClose(): void }): VNode {
  const [shown] = useState({ ...view, port: view.ownPort ? view.port : undefined });
  return (
    <Form
      submit="Save"
      onCancel={onClose}
      onSubmit={(values) => send('PATCH', pathOf(view), editsOf(shown, values)).then(onClose)}
    >
      <TermsFields terms={shown} />
    </Form>
  );
}

function Usage({ view }: { view: KeyView }): VNode {
  return (
    <>
      <UsageChart usage={useUsage(30, view.id)} days={30} />
      <div class="heading">
        <Used view={view} />
        <Confirm label="Reset usage" title="Reset usage?" onConfirm={() => send('POST', `${pathOf(view)}/reset`)}>
          What it has used so far no longer counts against its limit. The charts keep it.
        </Confirm>
      </div>
    </>
  );
}

export function KeyDialog(props: { view: KeyView; tab: Tab; onClose(): void }): VNode {
  const { onClose } = props;
  const path = pathOf(props.view);
  const { data: view = props.view, error } = useResource<KeyView>(path);
  const [tab, setTab] = useState(props.tab);
  const { isBusy, problem, run } = useAction();
  return (
    <Dialog title={nameOf(view)} onClose={onClose}>
      <div class="heading">
        <Choices label="Section" options={TABS} value={tab} onChoose={setTab} />
        <StateBadge view={view} />
      </div>
      {tab === 'share' && <Share view={view} />}
      {tab === 'limits' && <Limits view={view} onClose={onClose} />}
      {tab === 'usage' && <Usage view={view} />}
      {problem ?? (error && <Problem>{error}</Problem>)}
      <footer>
        <button
          type="button"
          aria-busy={isBusy}
          onClick={() => run(() => send('PATCH', path, { disabled: !view.disabled }))}
        >
          {view.disabled ? 'Enable' : 'Disable'}
        </button>
        <Confirm
          label="Rotate"
          title="Rotate this key?"
          onConfirm={() => send('POST', `${path}/rotate`).then(() => setTab('share'))}
        >
          It gets a new secret, and the old link stops working at once. Its limits and usage stay.
        </Confirm>
        <Confirm label="Revoke" title="Revoke this key?" onConfirm={() => send('DELETE', path).then(onClose)}>
          Its connections end at once, and it is deleted with its usage. To stop it only for a while, disable it.
        </Confirm>
      </footer>
    </Dialog>
  );
}

export function AddKey(): VNode {
  const [step, setStep] = useState<'form' | KeyView>();
  const close = (): void => setStep(undefined);
  return (
    <>
      <button type="button" class="primary" onClick={() => setStep('form')}>
        <Icon name="plus" />
        Add key
      </button>
      {step === 'form' && (
        <Dialog title="Add a key" onClose={close}>
          <Form
            submit="Add"
            onCancel={close}
            onSubmit={async (values) => setStep(await send<KeyView>('POST', 'keys', termsIn(values)))}
          >
            <TermsFields />
          </Form>
        </Dialog>
      )}
      {typeof step === 'object' && <KeyDialog view={step} tab="share" onClose={close} />}
    </>
  );
}
