using System;
using System.Collections.Concurrent;
using System.Diagnostics;
using System.IO;
using System.Net.WebSockets;
using System.Text;
using System.Threading;
using System.Threading.Tasks;

namespace Alcmv
{
    /// <summary>
    /// A client of alcmv-stream's WebSocket. It connects in the background, and again whenever the service restarts.
    /// No member blocks, and any thread may use it.
    /// </summary>
    public sealed class Client : IDisposable
    {
        const int RetryMs = 500;
        const int PatienceMs = 6000; // by then the service has dropped the command

        readonly int port;
        readonly Stopwatch clock = Stopwatch.StartNew();
        readonly CancellationTokenSource ended = new CancellationTokenSource();
        readonly SemaphoreSlim sending = new SemaphoreSlim(1);
        // By topic: the message, and the time on `clock` at which the server got it.
        readonly ConcurrentDictionary<string, Tuple<Fields, double>> newest =
            new ConcurrentDictionary<string, Tuple<Fields, double>>();
        readonly ConcurrentDictionary<int, TaskCompletionSource<Reply>> waiting =
            new ConcurrentDictionary<int, TaskCompletionSource<Reply>>();
        volatile ClientWebSocket open;
        int count;
        double skew;

        public Client(int port = 8556, string topics = "sources,feedback,decision")
        {
            this.port = port;
            var address = new Uri($"ws://127.0.0.1:{port}/ws?stamped=1&topics={topics}");
            Task.Run(() => KeepConnected(address));
        }

        public bool Connected => open != null;

        // Each is null unless a message came in the last half second. Read it once, into a variable.
        public Sources Sources => Latest("sources") is Fields fields ? new Sources(fields) : null;
        public Feedback Feedback => Latest("feedback") is Fields fields ? new Feedback(fields) : null;
        public Decision Decision => Latest("decision") is Fields fields ? new Decision(fields) : null;
        // These three also need their topic in the constructor's `topics`.
        public Regions Regions => Latest("regions") is Fields fields ? new Regions(fields) : null;
        public Trigger Trigger => Latest("trigger") is Fields fields ? new Trigger(fields) : null;
        public Connectivity Connectivity => Latest("connectivity") is Fields fields ? new Connectivity(fields) : null;

        /// <summary>The newest message of a topic, or null if there is none from the last maxAge seconds.</summary>
        public Fields Latest(string topic, double maxAge = 0.5) =>
            newest.TryGetValue(topic, out var kept) && clock.Elapsed.TotalSeconds - kept.Item2 <= maxAge
                ? kept.Item1
                : null;

        /// <summary>Says that the person is asked, from now on, to do what the label names.</summary>
        public Task<Reply> Cue(string label, double seconds = 4) =>
            Send("cue", new Fields { ["label"] = label, ["seconds"] = seconds });

        /// <summary>Sends a command. If it is not carried out, the reply says why.</summary>
        public async Task<Reply> Send(string command, Fields fields = null)
        {
            var socket = open;
            if (socket == null) return new Reply("The service is not connected.");
            int id = Interlocked.Increment(ref count);
            var all = new Fields { ["command"] = command, ["id"] = id, ["secret"] = Secret() };
            foreach (var field in fields ?? new Fields()) all[field.Key] = field.Value;
            var bytes = new ArraySegment<byte>(Encoding.UTF8.GetBytes(Json.Write(all)));
            var reply = new TaskCompletionSource<Reply>(TaskCreationOptions.RunContinuationsAsynchronously);
            waiting[id] = reply;
            await sending.WaitAsync().ConfigureAwait(false);
            try { await socket.SendAsync(bytes, WebSocketMessageType.Text, true, ended.Token).ConfigureAwait(false); }
            catch (Exception) { reply.TrySetResult(new Reply("The connection to the service was lost.")); }
            finally { sending.Release(); }
            await Task.WhenAny(reply.Task, Task.Delay(PatienceMs)).ConfigureAwait(false);
            waiting.TryRemove(id, out reply);
            return reply.Task.IsCompleted ? reply.Task.Result : new Reply("The service did not answer.");
        }

        /// <summary>Ends the connection without waiting for anything, so that it cannot freeze an editor.</summary>
        public void Dispose()
        {
            ended.Cancel();
            Drop();
        }

        async Task KeepConnected(Uri address)
        {
            while (!ended.IsCancellationRequested)
            {
                using (var socket = new ClientWebSocket())
                {
                    try
                    {
                        socket.Options.Proxy = null;
                        await socket.ConnectAsync(address, ended.Token);
                        await Receive(socket);
                    }
                    catch (Exception) { } // each runtime has errors of its own for a service that is not there
                    Drop();
                }
                await Task.Delay(RetryMs);
            }
        }

        async Task Receive(ClientWebSocket socket)
        {
            var piece = new ArraySegment<byte>(new byte[16384]);
            var whole = new MemoryStream();
            while (true)
            {
                var result = await socket.ReceiveAsync(piece, ended.Token);
                if (result.MessageType == WebSocketMessageType.Close) return;
                whole.Write(piece.Array, 0, result.Count);
                if (!result.EndOfMessage) continue;
                Take(Json.Read(Encoding.UTF8.GetString(whole.GetBuffer(), 0, (int)whole.Length)), socket);
                whole.SetLength(0);
            }
        }

        void Take(Fields message, ClientWebSocket socket)
        {
            // A message may have waited while this program was frozen. The server's stamp shows for how long, once
            // the difference between the two clocks, as through a tunnel, is taken off.
            string topic = message.Text("topic");
            double late = DateTimeOffset.UtcNow.ToUnixTimeMilliseconds() / 1000.0 - message.Number("relayed");
            skew = topic == "hello" ? late : Math.Min(skew, Math.Max(late, 0));
            if (topic == "hello") open = socket;
            else if (topic != "reply")
                newest[topic] = Tuple.Create(message, clock.Elapsed.TotalSeconds - Math.Max(late - skew, 0));
            else if (waiting.TryGetValue((int)message.Number("id"), out var reply))
                reply.TrySetResult(new Reply(message));
        }

        void Drop()
        {
            open = null;
            newest.Clear();
            foreach (var reply in waiting.Values)
                reply.TrySetResult(new Reply("The connection to the service was lost."));
        }

        // Read for each command, because the service makes a new secret at each launch.
        string Secret()
        {
            string home = Environment.GetFolderPath(Environment.SpecialFolder.UserProfile);
            string path = Path.Combine(home, ".alcmv-stream", $"control-{port}.json");
            try { return Json.Read(File.ReadAllText(path)).Text("secret"); }
            catch (Exception e) when (e is IOException || e is UnauthorizedAccessException || e is FormatException)
            {
                return "";
            }
        }
    }
}
