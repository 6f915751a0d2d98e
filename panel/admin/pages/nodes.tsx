import type { VNode } from 'preact';
import { Problem, useAction } from '../../shared/form.tsx';
import { type FleetView, type NodeView, send, useResource } from '../api.ts';
import { ago, count, rate } from '../format.ts';
import { Badge, Card, Confirm, Loaded, Page } from '../parts.tsx';

const HEALTH = {
  healthy: ['good', 'Healthy'],
  silent: ['bad', 'Silent'],
  stopped: ['off', 'Stopped'],
} as const;

const isListed = ({ health, isDrained }: NodeView): boolean => health === 'healthy' && !isDrained;

interface RowProps {
  node: NodeView;
  isLast: boolean;
  run(work: () => Promise<unknown>): void;
}

function Actions({ node: { id, address, health, isDrained }, isLast, run }: RowProps): VNode {
  const path = `nodes/${encodeURIComponent(id)}`;
  return (
    <>
      {isLast ? (
        <Confirm
          label="Drain"
          title="Drain the last healthy node?"
          onConfirm={() => send('PATCH', path, { isDrained: true, force: true })}
        >
          Its keys have nowhere else to go. Dynamic keys will go on naming drained nodes until you start or undrain one.
        </Confirm>
      ) : (
        <button type="button" onClick={() => run(() => send('PATCH', path, { isDrained: !isDrained }))}>
          {isDrained ? 'Undrain' : 'Drain'}
        </button>
      )}
      {health !== 'healthy' && (
        <Confirm label="Forget" title={`Forget ${address}?`} onConfirm={() => send('DELETE', path)}>
          Its usage stays counted. If it runs again it joins as a new node, and is not drained.
        </Confirm>
      )}
    </>
  );
}

function Row(props: RowProps): VNode {
  const { id, address, health, isDrained, silentMs, load } = props.node;
  const [tone, word] = HEALTH[health];
  return (
    <tr>
      <th scope="row">
        <bdi>{address}</bdi>
        <small>{id.slice(0, 8)}</small>
      </th>
      <td class="state">
        <Badge tone={tone}>{word}</Badge>
        {isDrained && <Badge tone="warn">Drained</Badge>}
      </td>
      <td class="seen hint">Seen {ago(silentMs)}</td>
      <td>
        {load && rate(8 * load.bytesPerSecond)}
        {load && <small>{load.connections === 1 ? '1 connection' : `${count(load.connections)} connections`}</small>}
      </td>
      <td class="end">
        <Actions {...props} />
      </td>
    </tr>
  );
}

export function NodesPage(): VNode {
  const fleet = useResource<FleetView>('nodes');
  const { problem, run } = useAction();
  return (
    <Page title="Nodes" hint="The servers that share these keys. Dynamic keys name the healthy ones.">
      <Loaded from={fleet}>
        {({ nodes, warning }) => {
          const listed = nodes.filter(isListed);
          return (
            <>
              {warning && <Problem>{warning}</Problem>}
              {problem}
              <Card
                title={`${count(listed.length)} of ${count(nodes.length)} ready`}
                hint="A node that a censor blocks still looks healthy here. Drain it, and dynamic keys lead to the others."
              >
                <table class="rows nodes">
                  <thead>
                    <tr>
                      <th>Address</th>
                      <th>Health</th>
                      <th>Last report</th>
                      <th>Load</th>
                      <th class="end" aria-label="Actions" />
                    </tr>
                  </thead>
                  <tbody>
                    {nodes.map((node) => (
                      <Row key={node.id} node={node} isLast={listed.length === 1 && listed[0] === node} run={run} />
                    ))}
                  </tbody>
                </table>
              </Card>
            </>
          );
        }}
      </Loaded>
    </Page>
  );
}
