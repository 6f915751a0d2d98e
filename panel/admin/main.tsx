// The operator's panel. The page is chosen by the fragment, so the secret path never changes.
import { render, type VNode } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import { Icon } from '../shared/icons.tsx';
import { type Overview, useResource } from './api.ts';
import { useTraffic } from './charts.tsx';
import { InvitesPage } from './pages/invites.tsx';
import { KeysPage } from './pages/keys.tsx';
import { NodesPage } from './pages/nodes.tsx';
import { OverviewPage } from './pages/overview.tsx';
import { ProtectionPage } from './pages/protection.tsx';
import { SettingsPage } from './pages/settings.tsx';
import { Badge, Loaded } from './parts.tsx';
import '../shared/base.css';
import './layout.css';
import './parts.css';

const PAGES = [
  { hash: '#overview', title: 'Overview', icon: 'pulse', View: OverviewPage },
  { hash: '#keys', title: 'Keys', icon: 'key', View: KeysPage },
  { hash: '#invites', title: 'Invites', icon: 'ticket', View: InvitesPage },
  { hash: '#nodes', title: 'Nodes', icon: 'servers', View: NodesPage },
  { hash: '#protection', title: 'Protection', icon: 'shield', View: ProtectionPage },
  { hash: '#settings', title: 'Settings', icon: 'sliders', View: SettingsPage },
] as const;

function usePage(): (typeof PAGES)[number] {
  const [hash, setHash] = useState(location.hash);
  const page = PAGES.find((known) => known.hash === hash) ?? PAGES[0];
  useLayoutEffect(() => addEventListener('hashchange', () => setHash(location.hash)), []);
  useLayoutEffect(() => {
    document.title = `${page.title} · winnow`;
    scrollTo(0, 0);
    document.querySelector('h1')?.focus({ preventScroll: true });
  }, [page]);
  return page;
}

function Panel(): VNode {
  const page = usePage();
  const overview = useResource<Overview>('overview');
  // Here, so that the chart keeps its minute while another page is open.
  const traffic = useTraffic();
  const isLost = overview.error !== undefined;
  return (
    <div class="panel">
      <aside>
        <div class="brand">
          <img src="icon.svg" alt="" width="30" height="30" />
          winnow
        </div>
        <nav aria-label="Sections">
          {PAGES.filter(({ hash }) => hash !== '#nodes' || overview.data?.isFleet).map(({ hash, title, icon }) => (
            <a key={hash} href={hash} aria-current={hash === page.hash ? 'page' : undefined}>
              <Icon name={icon} />
              {title}
            </a>
          ))}
        </nav>
        {overview.data && (
          <div class="status">
            <Badge tone={isLost ? 'bad' : 'good'}>{isLost ? 'Unreachable' : 'Running'}</Badge>
            <small class="wide">{overview.data.version}</small>
          </div>
        )}
      </aside>
      <main class="stack">
        <Loaded from={overview}>{(server) => <page.View server={server} traffic={traffic} />}</Loaded>
      </main>
    </div>
  );
}

render(<Panel />, document.body);
