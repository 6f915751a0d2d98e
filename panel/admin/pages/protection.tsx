import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Blocks } from '../../../src/operator/model.ts';
import { Field, Form, useAction, type Values } from '../../shared/form.tsx';
import { Icon } from '../../shared/icons.tsx';
import { type Probes, send, useResource } from '../api.ts';
import { count, moment, size } from '../format.ts';
import { Card, Empty, Loaded, PAGE_SIZE, Page, Pager } from '../parts.tsx';

const KINDS = [
  { kind: 'ports', label: 'Ports', placeholder: '6881-6889' },
  { kind: 'domains', label: 'Domains, with their subdomains', placeholder: 'example.com' },
  { kind: 'networks', label: 'Networks', placeholder: '203.0.113.0/24' },
] as const;

const REASONS: Readonly<Record<string, string>> = {
  ERR_CIPHER: 'No valid key',
  ERR_REPLAY_CLIENT: 'Replay of a client',
  ERR_REPLAY_SERVER: 'Replay of the server',
  ERR_READ_ADDRESS: 'No valid request',
};
const reasonOf = (status: string): string => REASONS[status] ?? status;

function BlockList({ kind, entries, ...field }: (typeof KINDS)[number] & { entries: readonly string[] }): VNode {
  const { problem, run } = useAction();
  async function add({ typed = '' }: Values, form: HTMLFormElement): Promise<void> {
    await send('PATCH', 'blocks', { add: { [kind]: typed.split(/[\s,]+/).filter(Boolean) } });
    form.reset();
  }
  const remove = (entry: string): Promise<void> => run(() => send('PATCH', 'blocks', { remove: { [kind]: [entry] } }));
  return (
    <div class="stack">
      <Form submit="Block" tone="plain" class="one-line" onSubmit={add}>
        <Field {...field} name="typed" required />
      </Form>
      <ul class="chips" aria-label={`Blocked ${kind}`}>
        {entries.map((entry) => (
          <li key={entry}>
            {entry}
            <button type="button" class="quiet" aria-label={`Unblock ${entry}`} onClick={() => remove(entry)}>
              <Icon name="close" />
            </button>
          </li>
        ))}
      </ul>
      {problem}
    </div>
  );
}

function ProbeList({ total, byStatus, recent }: Probes): VNode {
  const [offset, setOffset] = useState(0);
  if (total === 0) {
    return (
      <Empty icon="shield" title="None since the server started">
        Scanners find every open port in time. So does an app with an old key.
      </Empty>
    );
  }
  return (
    <>
      <dl class="tallies">
        {Object.entries(byStatus).map(([status, amount]) => (
          <div key={status}>
            <dt>{reasonOf(status)}</dt>
            <dd>{count(amount)}</dd>
          </div>
        ))}
      </dl>
      <table>
        <thead>
          <tr>
            <th>When</th>
            <th>What</th>
            <th>Port</th>
            <th>Sent</th>
          </tr>
        </thead>
        <tbody>
          {recent.slice(offset, offset + PAGE_SIZE).map(({ time, status, port, bytes }, index) => (
            <tr key={`${time} ${index}`}>
              <td>{moment(time)}</td>
              <td>{reasonOf(status)}</td>
              <td>{port}</td>
              <td>{size(bytes)}</td>
            </tr>
          ))}
        </tbody>
      </table>
      <Pager offset={offset} total={recent.length} onMove={setOffset} />
    </>
  );
}

export function ProtectionPage(): VNode {
  const blocks = useResource<Blocks>('blocks');
  const probes = useResource<Probes>('probes');
  return (
    <Page title="Protection" hint="Against abuse from inside, and probing from outside.">
      <Card title="Blocks" hint="No key can reach these. Port 25 is for mail, and spam from it gets servers shut down.">
        <Loaded from={blocks}>
          {(lists) => (
            <div class="blocks">
              {KINDS.map((kind) => (
                <BlockList key={kind.kind} {...kind} entries={lists[kind.kind]} />
              ))}
            </div>
          )}
        </Loaded>
      </Card>
      <Card title="Probes" hint="Connections that showed no valid key, and were answered with silence.">
        <Loaded from={probes}>{(seen) => <ProbeList {...seen} />}</Loaded>
      </Card>
    </Page>
  );
}
