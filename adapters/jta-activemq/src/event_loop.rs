//! The thread of one connection. It moves bytes, sends keep-alives while the application is busy
//! elsewhere, and enforces every deadline.

use std::io::{self, BufRead, ErrorKind};
use std::time::{Duration, Instant};

use mio::{Events, Poll};

use crate::Error;
use crate::channel::{Channel, lock};
use crate::transport::{self, Transport};
use crate::wire::{Command, FrameError, Frames, Inbound, VERSION};

const CHUNK: usize = 64 << 10;

pub(crate) fn run(channel: &Channel, mut poll: Poll) {
    let result = transport::open(&channel.settings, poll.registry()).and_then(|transport| {
        let now = Instant::now();
        let mut event_loop = EventLoop {
            channel,
            transport,
            frames: Frames::new(channel.settings.max_frame_size),
            sending: io::Cursor::default(),
            negotiated: false,
            keep_alive_interval: channel.settings.timeout / 3,
            last_keep_alive: now,
            last_read: now,
        };
        event_loop.run(&mut poll)
    });
    if let Err(error) = result {
        channel.close(error);
    }
    channel.wake_waiters();
}

struct EventLoop<'a> {
    channel: &'a Channel,
    transport: Box<dyn Transport>,
    frames: Frames,
    sending: io::Cursor<Vec<u8>>,
    negotiated: bool,
    keep_alive_interval: Duration,
    last_keep_alive: Instant,
    last_read: Instant,
}

impl EventLoop<'_> {
    fn run(&mut self, poll: &mut Poll) -> io::Result<()> {
        let mut events = Events::with_capacity(2);
        let mut chunk = vec![0; CHUNK];
        while self.channel.alive().is_ok() {
            // One chunk each way, so that a flood in one direction starves neither the other nor
            // the clock. Readiness is reported by edges: sleep only once both would block.
            let read = progress(self.read(&mut chunk))?;
            let wrote = progress(self.write())?;
            let timeout = self.run_timers()?;
            if !read && !wrote {
                progress(poll.poll(&mut events, Some(timeout)))?;
            }
        }
        self.close_consumers();
        Ok(())
    }

    /// Makes one attempt, without waiting. If it fails, a message costs one delivery more.
    fn close_consumers(&mut self) {
        if self.negotiated && self.sending.fill_buf().is_ok_and(<[u8]>::is_empty) {
            let frames = self.channel.closing_frames();
            let _ = self.transport.write_all(&frames).and_then(|()| self.transport.flush());
        }
    }

    fn read(&mut self, chunk: &mut [u8]) -> io::Result<()> {
        let count = self.transport.read(chunk)?;
        if count == 0 {
            let hint = if self.negotiated { "" } else { " before its greeting; does it need TLS?" };
            return Err(io::Error::other(format!("the broker hung up{hint}")));
        }
        self.frames.extend(chunk.get(..count).unwrap_or_default());
        while let Some(frame) = self.frames.next_frame().map_err(|error| self.explain(error))? {
            self.accept(frame).map_err(io::Error::other)?;
        }
        if self.negotiated {
            self.last_read = Instant::now();
        }
        self.channel.wake_waiters();
        Ok(())
    }

    fn explain(&self, error: FrameError) -> io::Error {
        let limit = self.channel.settings.max_frame_size;
        io::Error::other(match error {
            _ if !self.negotiated => "it does not speak OpenWire, or it needs TLS".into(),
            FrameError::TooLarge(size) => {
                format!("the broker sent a frame of {size} bytes, and max_frame_size is {limit}")
            }
            FrameError::Malformed(cause) => format!("the broker sent a bad frame: {}", cause.0),
        })
    }

    fn accept(&mut self, frame: Inbound) -> Result<(), String> {
        match frame {
            Inbound::WireFormat(wire_format) if wire_format.version < VERSION => {
                let version = wire_format.version;
                return Err(format!("the broker speaks OpenWire {version}; {VERSION} is needed"));
            }
            Inbound::WireFormat(wire_format) => {
                self.negotiated = true;
                if wire_format.max_silence_millis > 0 {
                    let theirs = Duration::from_millis(wire_format.max_silence_millis.max(30)) / 3;
                    self.keep_alive_interval = self.keep_alive_interval.min(theirs);
                }
                lock(&self.channel.state).wire_format = Some(wire_format);
            }
            _ if !self.negotiated => return Err("it does not speak OpenWire".into()),
            Inbound::Reply { command, reply } => {
                let mut state = lock(&self.channel.state);
                if state.unanswered.remove(&command).is_some()
                    && let Some(place) = state.replies.get_mut(&command)
                {
                    *place = Some(reply);
                }
            }
            // A message for a consumer that has just closed is back on its queue already.
            Inbound::Dispatch { consumer, delivery } => {
                if let Some(inbox) = lock(&self.channel.state).inboxes.get_mut(&consumer) {
                    let credit = inbox.credit.checked_sub(1);
                    inbox.credit = credit.ok_or("the broker sent a message unasked")?;
                    inbox.arrived.push_back(delivery);
                }
            }
            // Anything on its way out does as well, and a flood of these then queues nothing.
            Inbound::KeepAlive { wants_reply } => {
                if wants_reply && lock(&self.channel.state).outbox.is_empty() {
                    self.channel.oneway(Command::KeepAlive);
                }
            }
            Inbound::Failure(exception) => return Err(Error::refused(&exception).to_string()),
            Inbound::Shutdown => return Err("the broker is shutting down".into()),
            Inbound::Other => {}
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        if self.sending.fill_buf()?.is_empty() {
            let next = lock(&self.channel.state).outbox.pop_front();
            self.sending = io::Cursor::new(next.unwrap_or_default());
        }
        let bytes = self.sending.fill_buf()?;
        if bytes.is_empty() {
            self.transport.flush()?;
            return Err(ErrorKind::WouldBlock.into());
        }
        match self.transport.write(bytes)? {
            0 => return Err(ErrorKind::WriteZero.into()),
            count => self.sending.consume(count),
        }
        Ok(())
    }

    /// Does what is due, and returns how long it is until the next thing.
    fn run_timers(&mut self) -> io::Result<Duration> {
        let (now, timeout) = (Instant::now(), self.channel.settings.timeout);
        if now >= self.last_keep_alive + self.keep_alive_interval {
            self.last_keep_alive = now;
            if self.negotiated {
                self.channel.keep_alive().map_err(io::Error::other)?;
            }
        }
        let mut state = lock(&self.channel.state);
        let due = state.wake_at.take_if(|wake_at| *wake_at <= now).is_some();
        let (wake_at, asked) = (state.wake_at, state.unanswered.values().min().copied());
        drop(state);
        if due {
            self.channel.wake_waiters();
        }
        let deadline = asked.map_or(self.last_read, |asked| asked.min(self.last_read)) + timeout;
        if now >= deadline {
            let what =
                if now >= self.last_read + timeout { "was silent" } else { "did not answer" };
            return Err(io::Error::other(format!("the broker {what} for {timeout:?}")));
        }
        let next = deadline.min(self.last_keep_alive + self.keep_alive_interval);
        Ok(wake_at.map_or(next, |wake_at| wake_at.min(next)).saturating_duration_since(now))
    }
}

/// Whether to try again at once.
fn progress(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
        Err(error) if error.kind() != ErrorKind::Interrupted => Err(error),
        _ => Ok(true),
    }
}
